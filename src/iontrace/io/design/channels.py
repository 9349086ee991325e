"""The names of label channels in a design, matched to those of ``--labels`` and to those of an ion table."""

import re
from collections.abc import Collection, Iterable, Sequence

import polars as pl

_WEIGHTS = ("light", "medium", "heavy")
_CHANNELS = {2: ("light", "heavy"), 3: _WEIGHTS}
_LETTERS = {"l": "light", "m": "medium", "h": "heavy"}
_REAGENT = re.compile(r"^(?:silac|mtraq|dimethyl|diethyl|icpl|tmt(?:pro)?|itraq|channel)[\W_]*")
_NUMBER = re.compile(r"(\d+)([nc]?)")
#: The mass of the lightest reporter ion, which is iTRAQ's.
_LIGHTEST_REPORTER = 113


def our_channels(labels: pl.Series, channels: Sequence[str] | None) -> pl.Series:
    """``SILAC heavy`` and ``H`` are ``heavy``. Numbers, and ``DIMETHYL0`` to ``DIMETHYL8``, count up the channels."""
    plain = {label: label.lower().removeprefix("silac").strip() for label in labels.drop_nulls().unique()}
    folded = {label: _LETTERS.get(name, name if name in _WEIGHTS else label.lower()) for label, name in plain.items()}
    our_names = channels or _CHANNELS.get(len(set(folded.values())), ())
    by_number = {str(number): name for number, name in enumerate(our_names, start=1)}
    dimethyl = sorted({name for name in folded.values() if re.fullmatch(r"dimethyl\d", name)})
    by_weight = dict(zip(dimethyl, our_names, strict=True)) if len(dimethyl) == len(our_names) else {}
    spellings = {name.lower(): name for name in (*sorted(plain), *our_names)} | by_number | by_weight
    given = {name.lower(): name for name in channels or ()}
    names = {label: given.get(label.lower()) or spellings.get(name, name) for label, name in folded.items()}
    return pl.Series(labels.name, [names.get(label) for label in labels], pl.String)


def data_channels(runs: pl.Series, channels: pl.Series, written: pl.Series, samples: Collection[str]) -> pl.Series:
    """For each row of a design, how the samples ``RUN_CHANNEL`` of the data spell its channel.

    ``written`` has the labels as the file does, and ``channels`` has our names for them. A channel that the data
    lack keeps our name.
    """
    design_runs = set(runs)
    known_samples = set(samples)
    parts = [(run, ending) for run, _, ending in (name.rpartition("_") for name in samples) if run in design_runs]
    by_key = {_key(ending): ending for _, ending in sorted(parts)}
    # Only runs with data count, as the rest of a project may have other labels.
    data_runs = {run for run, _ in parts}
    label_keys = {_key(label) for run, label in zip(runs, written, strict=True) if run in data_runs}
    in_order = _paired_by_mass(label_keys, by_key.keys())

    def spelling(run: str, channel: str, label: str) -> str:
        if f"{run}_{channel}" in known_samples:
            return channel
        return by_key.get(in_order.get(_key(label), _key(label)), channel)

    return pl.Series([spelling(*row) for row in zip(runs, channels, written, strict=True)], dtype=pl.String)


def _key(channel: str) -> str:
    """What ``MTRAQ4`` and ``4``, or ``SILAC heavy`` and ``H``, have in common."""
    bare = _REAGENT.sub("", channel.lower())
    return _LETTERS.get(bare, bare)


def _paired_by_mass(design_keys: Collection[str], data_keys: Collection[str]) -> dict[str, str]:
    """Where design and data name as many channels in different ways, both are put in order of mass."""
    namings = {_naming(design_keys), _naming(data_keys)}
    if len(design_keys) != len(data_keys) or None in namings or len(namings) == 1:
        return {}
    if "reporters" in namings and "places" not in namings:
        return {}
    return dict(zip(_by_mass(design_keys), _by_mass(data_keys), strict=True))


def _naming(keys: Collection[str]) -> str | None:
    """How these channels are named: by ``weights``, by their ``places``, by mass ``shifts``, or as ``reporters``."""
    if set(keys) <= set(_WEIGHTS):
        return "weights"
    numbers = sorted(int(found[1]) for key in keys if (found := _NUMBER.fullmatch(key)))
    if len(numbers) < len(keys):
        return None
    if numbers[0] >= _LIGHTEST_REPORTER:
        return "reporters"
    is_counting = numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    if is_counting:
        return "places"
    return "shifts" if all(number % 2 == 0 for number in numbers) else None


def _by_mass(keys: Iterable[str]) -> list[str]:
    def mass(key: str) -> tuple[int, bool]:
        if found := _NUMBER.fullmatch(key):
            return int(found[1]), found[2] == "c"  # TMT's 127N is lighter than its 127C
        return _WEIGHTS.index(key), False

    return sorted(keys, key=mass)
