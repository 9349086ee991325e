"""What is compared: biological replicates, their conditions and batches, and the contrasts that they can bear."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from iontrace.backends.protocol import Ints
from iontrace.errors import InputError, listing
from iontrace.io.design.design import by_value
from iontrace.notes import Note
from iontrace.stats import notes

_NAMED_CONTRASTS = 5
#: Finds each place in a contrast's text where one condition may end and the other begin.
_BETWEEN = re.compile(r"(?=(\s+vs\.?\s+|_vs_|[-:/,]))")


class DesignError(InputError):
    """The samples cannot bear the comparison."""


class Groups(NamedTuple):
    """A unit is a biological replicate: one sample, or the mean of its technical replicates."""

    #: Per sample; -1 for one that takes no part.
    unit: Ints
    #: Per unit.
    condition: Ints
    batch: Ints
    conditions: list[str]

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.condition, minlength=len(self.conditions))

    @property
    def has_batches(self) -> bool:
        return bool(self.batch.any())

    def name(self, pair: Sequence[int]) -> str:
        return f"{self.conditions[pair[0]]} vs {self.conditions[pair[1]]}"


def make_groups(labels: Mapping[str, Sequence[str]]) -> tuple[Groups, list[Note]]:
    """Samples of one condition with the same replicate are technical replicates. Also returns warnings."""
    if not any(labels.get("condition", ())):
        raise DesignError("The samples have no conditions. Give a --design with the columns 'sample' and 'condition'.")
    samples = labels["sample"]
    blank = [""] * len(labels["sample"])
    batches = labels.get("batch", blank)
    replicates = labels.get("replicate", blank)
    # Samples with the same key are one unit. One without a replicate is a unit by itself.
    keys = [
        (condition, replicate, "" if replicate else sample)
        for sample, condition, replicate in zip(samples, labels["condition"], replicates, strict=True)
    ]
    members: dict[tuple[str, str, str], list[int]] = {key: [] for key in sorted(keys) if key[0]}
    for at, key in enumerate(keys):
        if key in members:
            members[key].append(at)
    if any(batches) and (lacking := [samples[at] for unit in members.values() for at in unit if not batches[at]]):
        raise DesignError(f"The design has batches, but none for {listing(lacking)}. Fill them in.")

    numbers = {key: number for number, key in enumerate(members)}
    conditions = {name: at for at, name in enumerate(sorted({key[0] for key in members}, key=by_value))}
    # The mean over several batches has the mean of their effects, and so counts as a batch of its own.
    mixes = [tuple(sorted({batches[at] for at in unit})) for unit in members.values()]
    batch = {mix: at for at, mix in enumerate(sorted(set(mixes)))}
    groups = Groups(
        unit=np.array([numbers.get(key, -1) for key in keys]),
        condition=np.array([conditions[key[0]] for key in members]),
        batch=np.array([batch[mix] for mix in mixes]),
        conditions=list(conditions),
    )
    warnings = []
    if apart := [sample for sample, key in zip(samples, keys, strict=True) if not key[0]]:
        warnings.append(notes.uncompared_samples(apart))
    if across := [key[:2] for key, mix in zip(members, mixes, strict=True) if len(mix) > 1]:
        warnings.append(notes.replicates_across_batches(across))
    return groups, warnings


def parse_contrast(text: str | Sequence[str], conditions: list[str]) -> tuple[int, int]:
    """The numerator and the denominator. A name may hold a separator, as long as only one reading fits."""
    readings = [tuple(map(str, text))]
    if isinstance(text, str):
        readings = [(text[: cut.start()].strip(), text[cut.end(1) :].strip()) for cut in _BETWEEN.finditer(text)]
    known = {pair for pair in readings if len(pair) == len(set(pair) & set(conditions)) == 2}
    if len(known) != 1:
        cause = "can be read in several ways" if known else "does not name two conditions"
        raise DesignError(
            f"The contrast {text!r} {cause}. Write it as 'B vs A', with two of {listing(conditions, 12)}."
        )
    first, second = known.pop()
    return conditions.index(first), conditions.index(second)


def choose_contrasts(
    groups: Groups, wanted: Sequence[str | Sequence[str]] | None, with_batches: bool, most: int
) -> tuple[Ints, list[Note]]:
    """Every pair that the design can bear, the later condition over the earlier; or else just those wanted."""
    names = groups.conditions
    if len(names) < 2:
        raise DesignError(f"All samples have the condition {names[0]!r}, so there is nothing to compare. Add another.")
    if wanted:
        # Two bare conditions are one pair.
        if len(wanted) == 2 and all(text in names for text in wanted):
            wanted = [list(map(str, wanted))]
        pairs = np.array(list(dict.fromkeys(parse_contrast(text, names) for text in wanted)))
    elif len(names) * (len(names) - 1) // 2 > most:
        raise DesignError(f"{len(names):,} conditions make too many pairs. Pick up to {most:,} with --contrast.")
    else:
        pairs = np.array(list(combinations(range(len(names)), 2)))[:, ::-1]

    warnings = []
    is_replicated = (groups.sizes[pairs] > 1).all(axis=1)
    if not is_replicated.all():
        unreplicated = [names[at] for at in np.unique(pairs) if groups.sizes[at] < 2]
        if wanted or not is_replicated.any():
            raise _too_few_replicates(groups, unreplicated)
        warnings.append(notes.unreplicated_conditions(unreplicated, (~is_replicated).sum()))
        pairs = pairs[is_replicated]

    family = _families(groups)[pairs]
    is_confounded = family[:, 0] != family[:, 1]
    n_confounded = int(is_confounded.sum())
    first_confounded = [groups.name(pair) for pair in pairs[is_confounded][:_NAMED_CONTRASTS]]
    if with_batches and n_confounded:
        if wanted or is_confounded.all():
            raise DesignError(
                f"{notes.confounding(n_confounded, first_confounded)}. "
                "A change cannot be told from a batch effect. To test even so, remove the column 'batch'."
            )
        warnings.append(notes.untested_confounded_contrasts(n_confounded, first_confounded))
        pairs = pairs[~is_confounded]
    if not with_batches and groups.has_batches:
        warnings.append(notes.ignored_batches())
        if n_confounded:
            warnings.append(notes.tested_confounded_contrasts(n_confounded, first_confounded))
    return pairs, warnings


def _too_few_replicates(groups: Groups, conditions: list[str]) -> DesignError:
    message = f"{notes.lack_of_replicates(conditions)}. A test needs two on each side."
    samples_per_unit = np.bincount(groups.unit[groups.unit >= 0])
    if samples_per_unit.max() > 1:
        message += (
            " Samples with the same condition and replicate count as one; "
            "to test them as replicates, number them apart."
        )
    return DesignError(message)


def null_groups(groups: Groups, control: str | Sequence[str]) -> tuple[Groups, tuple[int, int]]:
    """The groups and the contrast of the experimental null.

    ``control`` names two conditions that do not differ, or one. The replicates of one go to two halves in turn, batch
    by batch.
    """
    if control not in groups.conditions:
        if isinstance(control, str) and not _BETWEEN.search(control):
            raise DesignError(
                f"The null {control!r} is no condition. Name one or two of {listing(groups.conditions, 12)}."
            )
        return groups, parse_contrast(control, groups.conditions)
    number = groups.conditions.index(str(control))
    units = np.flatnonzero(groups.condition == number)
    if units.size < 4:
        raise DesignError(
            f"The experimental null splits {control!r} in two, and needs 4 biological replicates for that, not "
            f"{units.size}. Name two control conditions, as in --null 'C2 vs C1'."
        )
    condition = groups.condition.copy()
    condition[units[np.argsort(groups.batch[units], kind="stable")][1::2]] = len(groups.conditions)
    halves = groups._replace(condition=condition, conditions=[*groups.conditions, f"half of {control}"])
    return halves, (len(groups.conditions), number)


def refuse_confounded_centring(labels: Mapping[str, Sequence[str]]) -> None:
    """Centring removes whatever differs between batches."""
    if not all(labels.get("batch", [""])):
        raise DesignError("Centring batches needs a batch for every sample. Give a --design with a column 'batch'.")
    if not any(labels.get("condition", ())):
        return
    groups, _ = make_groups({role: labels[role] for role in ("sample", "condition", "batch") if role in labels})
    if len(set(family := _families(groups))) > 1:
        apart = [name for name, number in zip(groups.conditions, family, strict=True) if number != family[0]]
        raise DesignError(
            f"Batches are confounded with conditions: none links {listing(apart)} with {groups.conditions[0]!r}, "
            "so centring would remove the changes between them. Drop --center-batches."
        )


def _families(groups: Groups) -> Ints:
    """Conditions have the same number if a chain of shared batches links them."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and most jobs compare nothing

    n_conditions = len(groups.conditions)
    size = n_conditions + groups.batch.max() + 1
    links = coo_array((np.ones(groups.batch.size), (groups.condition, n_conditions + groups.batch)), (size, size))
    return connected_components(links, directed=False)[1][:n_conditions]
