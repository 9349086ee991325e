"""Labelled peptides: which channel a PSM is of, and the ions of its other channels.

A *multiplet* is one peptide and charge in all channels. The library has an ion for each of them, so that all else
treats a channel as it does any ion. Of each multiplet only one ion, its *leader*, is sought in other runs. Seeking all
would give a wrong transfer several chances.
"""

import re
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Ints
from iontrace.errors import InputError
from iontrace.identity.donors import Donors
from iontrace.identity.peptides import MODIFICATION, PROTON_MASS, masses_and_envelopes
from iontrace.identity.unimod import Modification, common_modification, find_modification
from iontrace.labels import Channels
from iontrace.schema import LIBRARY

#: Why a peptide has no channel.
MISLABELLED, INDISTINCT = -1, -2
#: Channels must lie at least an isotope apart.
_LEAST_GAP_DA = 0.9
#: A modification is a label if its mass is this near.
_SAME_DA = 0.004
#: These, and an unnamed mass this near a label's, are of a channel that was not given.
_ISOTOPE_LABELS = ("Label:", "Dimethyl:")
_OTHER_CHANNEL_DA = 9
#: A ring at the first residue leaves no amine to label.
_CYCLISED = r"^(?:[QEC](?:\[Carbamidomethyl\])?\[(?:Ammonia-loss|Dehydrated|Pyro-carbamidomethyl)\])"

Resolved = dict[str, dict[str, Modification]]


class _Site(NamedTuple):
    """A residue or terminus with its modifications. All but the first have an entry for each channel."""

    unlabelled: str
    fits: list[bool]
    spelled: list[str]
    shift: list[float]


def resolve_labels(channels: Channels) -> Resolved:
    try:
        return {
            name: {site: find_modification(text) for site, text in of_channel.items()}
            for name, of_channel in channels.items()
        }
    except ValueError as error:
        raise InputError(f"labels (--labels): {error}. Give the shift with four decimals.") from None


def read_channels(peptides: pl.Series, channels: Channels) -> pl.DataFrame:
    """For each distinct ``peptide``: its ``unlabelled`` form, its ``channel``, and how each has it ``spelled``."""
    labels = list(resolve_labels(channels).values())
    distinct = peptides.unique().sort().alias("peptide")
    text = distinct
    # Some engines put the terminus's label on the first residue.
    for name in sorted({of_channel["n"].name for of_channel in labels if "n" in of_channel}):
        label = re.escape(f"[{name}]")
        for pattern in (rf"^([^K\[]){label}", rf"^(K{label}){label}"):
            text = text.str.replace(pattern, f"[{name}]-${{1}}")
    head = pl.Series(np.where(text.str.contains(_CYCLISED), "", "n"), dtype=pl.String)
    # The termini become the sites `n` and `c`, each followed by its modifications as a residue is.
    text = text.str.replace(rf"^((?:{MODIFICATION})+)-", "${1}")
    text = head + text.str.replace(rf"(?:-((?:{MODIFICATION})+))?$", "c${1}")
    tokens = text.str.extract_all(rf"[A-Znc](?:{MODIFICATION})*")
    known = tokens.explode().drop_nulls().unique().sort()
    sites = [_read_site(token, labels) for token in known]

    def by_site(values: list[object], dtype: type[pl.DataType]) -> pl.Series:
        return tokens.list.eval(pl.element().replace_strict(known, pl.Series(values, dtype=dtype), return_dtype=dtype))

    numbers = range(len(labels))
    fits = np.column_stack([by_site([site.fits[c] for site in sites], pl.Boolean).list.all() for c in numbers])
    shifts = np.column_stack([by_site([site.shift[c] for site in sites], pl.Float64).list.sum() for c in numbers])
    is_distinct = np.diff(np.sort(shifts, axis=1), axis=1).min(axis=1) >= _LEAST_GAP_DA
    spelled = [by_site([site.spelled[c] for site in sites], pl.String).list.join("") for c in numbers]
    return pl.select(
        distinct,
        unlabelled=by_site([site.unlabelled for site in sites], pl.String).list.join(""),
        channel=pl.Series(np.select([~fits.any(axis=1), ~is_distinct], [MISLABELLED, INDISTINCT], fits.argmax(axis=1))),
        spelled=pl.concat_list(spelled),
    )


def _read_site(token: str, labels: list[dict[str, Modification]]) -> _Site:
    site = token[0]
    site_labels = [label.get(token[0]) for label in labels]
    carried = [find_modification(text[1:-1]) for text in re.findall(MODIFICATION, token)]
    found = None
    # An engine may give a heavy label as the fixed light one and a further shift, so the sum is tried first.
    total = sum(modification.mass for modification in carried)
    for label in sorted(filter(None, site_labels), key=lambda label: abs(label.mass - total) > _SAME_DA):
        others = [] if abs(label.mass - total) <= _SAME_DA else _without(carried, label)
        if others is not None:
            carried = others
            found = label
            break
    is_of_another = any(site_labels) and any(modification.name.startswith(_ISOTOPE_LABELS) for modification in carried)
    if found is None and carried and all(site_labels):  # a reagent does not reach a site that is taken
        is_near = any(label and abs(label.mass - total) < _OTHER_CHANNEL_DA for label in site_labels)
        is_of_another |= is_near and carried[0].name.startswith(("+", "-", "Dimethyl"))
        site_labels = [None] * len(site_labels)

    def spell(*modifications: Modification | None) -> str:
        text = "".join(f"[{modification.name}]" for modification in modifications if modification)
        if site not in ("n", "c"):
            return site + text
        if not text:
            return ""
        return f"{text}-" if site == "n" else f"-{text}"

    return _Site(
        unlabelled=spell(*carried),
        fits=[label == found and not is_of_another for label in site_labels],
        spelled=[spell(*carried, label) for label in site_labels],
        shift=[label.mass if label else 0.0 for label in site_labels],
    )


def _without(modifications: list[Modification], label: Modification) -> list[Modification] | None:
    """None if the label is not among them. A bare mass may be the sum of the label and a common modification."""
    for at, modification in enumerate(modifications):
        others = modifications[:at] + modifications[at + 1 :]
        if abs(modification.mass - label.mass) <= _SAME_DA:
            return others
        if modification.name[0] in "+-" and (other := common_modification(modification.mass - label.mass)):
            return [*others, other]
    return None


def respell_labelled(peptides: pl.Series, channels: Channels) -> pl.Series:
    """As the library spells them. One without a channel stays as it is."""
    read = read_channels(peptides, channels).filter(pl.col("channel") >= 0)
    return peptides.replace(read["peptide"], read["spelled"].list.get(read["channel"]))


def with_channels(library: xr.Dataset, tally: pl.DataFrame, channels: Channels) -> xr.Dataset:
    """Put each unlabelled ion's channels in its place. The ``tally`` has the columns of ``read_channels``."""
    names = list(channels)
    keys = ["unlabelled", "charge", "is_decoy"]
    columns = (library[name].values.tolist() for name in ("peptide", "charge", "is_decoy"))
    ions = (
        pl.DataFrame(dict(zip(keys, columns, strict=True)))
        .join(
            tally.sort("peptide").unique("unlabelled", keep="first").select("unlabelled", "spelled"),
            on="unlabelled",
            maintain_order="left",
        )
        .with_columns(channel=pl.int_ranges(len(names)))
        .explode("spelled", "channel")
        .join(
            tally.group_by(*keys, "channel").agg(pl.col("n_runs").max()),
            on=[*keys, "channel"],
            how="left",
            maintain_order="left",
        )
    )
    library = library.isel(ion=np.arange(ions.height) // len(names))
    mass, envelope = masses_and_envelopes(ions["spelled"])
    fresh = LIBRARY.build(
        ion=ions.select(pl.format("{}/{}", "spelled", "charge")).to_series(),
        peptide=ions["spelled"],
        multiplet=library["ion"].values,
        channel=np.take(names, ions["channel"].to_numpy()).tolist(),
        mz=mass / ions["charge"].to_numpy() + PROTON_MASS,
        envelope=envelope,
        n_runs_identified=ions["n_runs"].fill_null(0),
    )
    return fresh.assign({name: array.variable for name, array in library.items() if name not in fresh}).assign_coords(
        {name: array.variable for name, array in library.coords.items() if name not in fresh.coords}
    )


def seen_in_all_channels(seen: pl.DataFrame, n_channels: int) -> pl.DataFrame:
    """A multiplet has all its ions at each voltage where one was seen. They still follow each other here."""
    first = pl.col("precursor") - pl.col("precursor") % n_channels
    others = [seen.with_columns(precursor=first + c, n_runs=pl.col("n_runs") * 0) for c in range(n_channels)]
    return pl.concat([seen, *others]).group_by("precursor", "faims_volts").sum()


def multiplet_ions(library: xr.Dataset, channels: Channels) -> Ints:
    """The ion of each (multiplet, channel), with multiplets in the cube's order. Decoys come last."""
    keys = pl.DataFrame(
        {name: library[name].values.tolist() for name in ("is_decoy", "protein", "multiplet", "channel")}
    )
    keys = keys.cast({"channel": pl.Enum(list(channels))})
    return keys.with_row_index().sort(keys.columns)["index"].to_numpy().astype(np.int64).reshape(-1, len(channels))


def choose_leaders(library: xr.Dataset, donors: Donors, channels: Channels) -> tuple[xr.Dataset, Donors]:
    """The channel with the most donors leads, and gives the others its time and mobility. Only it keeps donors."""
    ions = multiplet_ions(library, channels)
    merit = np.isfinite(library["reference_rt_seconds"].values) / 2
    totals = donors.summary.group_by("ion").agg(merit=pl.col("n_donors").sum() + pl.col("log2_area").max() / 256)
    merit[totals["ion"].to_numpy()] += totals["merit"].to_numpy()
    leader = np.empty(ions.size, np.int64)
    leader[ions] = np.take_along_axis(ions, merit[ions].argmax(axis=1, keepdims=True), axis=1)
    places = {name: library[name].values[leader] for name in ("reference_rt_seconds", "reference_mobility")}
    library = library.assign(LIBRARY.build(None, **places).data_vars).assign(leader=("ion", leader))
    donor_ions = donors.summary["ion"].to_numpy()
    return library, donors._replace(summary=donors.summary.filter(leader[donor_ions] == donor_ions))
