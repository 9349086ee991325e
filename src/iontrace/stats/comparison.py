"""A comparison of a protein table, block by block. Who reads the blocks, and where, is the caller's choice."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.errors import counted, listing
from iontrace.schema import COMPARISON
from iontrace.settings import CompareSettings
from iontrace.stats import corrections, imputation
from iontrace.stats.groups import DesignError, Groups, choose_contrasts, make_groups, null_groups
from iontrace.stats.linked import linked_values
from iontrace.stats.models import Moments, reduce_block
from iontrace.stats.significance import TESTS

#: Proteins times contrasts.
MOST_ROWS = 25_000_000
_BLOCK_CELLS, _BLOCK_PROTEINS = 1 << 21, 1024
_SHOWN_CONTRASTS = 12
#: Runs a labelled task on each item.
Mapper = Callable[[str, Callable[[Any], Any], Sequence[Any]], list[Any]]


class ProteinTable(NamedTuple):
    #: Reads as sample × protein, given two slices.
    intensity: Any
    #: ``sample``, and the design's variables.
    labels: Mapping[str, Sequence[str]]
    proteins: list[str]
    signal_to_noise: Floats | None = None
    #: Blocks of a multiple of this many proteins are read without waste.
    tile_width: int = 1
    #: How the proteins were made.
    attrs: Mapping[str, Any] = MappingProxyType({})
    #: Reads as the intensity does. None if all of each protein's values are linked, or if that is not known.
    sample_group: Any = None


class Comparison(NamedTuple):
    dataset: xr.Dataset
    read: list[str]
    left_out: list[str]
    found: list[str]
    warnings: list[str]


class _Reduced(NamedTuple):
    """Some proteins, for one design."""

    moments: Moments
    #: (contrast, protein)
    is_unlinked: Flags
    #: Values that were left out, since no ion links them to the rest of their condition.
    n_strays: int


def compare_table(table: ProteinTable, settings: CompareSettings, mapper: Mapper) -> Comparison:
    groups, warnings = make_groups(table.labels)
    most = max(MOST_ROWS // len(table.proteins), 1)
    pairs, more = choose_contrasts(groups, settings.contrast, settings.test == "moderated", most)
    designs = [(groups, pairs)]
    if settings.null:
        controls, pair = null_groups(groups, settings.null)
        choose_contrasts(controls, [[controls.conditions[at] for at in pair]], settings.test == "moderated", 1)
        designs.append((controls, np.array([pair])))
        more += _size_warnings(groups, pairs, sorted(controls.sizes[list(pair)]))
    is_coherent, more = _coherent(table, settings), more + _caveats(table.attrs, settings)

    step = min(_BLOCK_CELLS // len(table.labels["sample"]), _BLOCK_PROTEINS)
    step = max(step // table.tile_width, 1) * table.tile_width
    blocks = [slice(at, min(at + step, len(table.proteins))) for at in range(0, len(table.proteins), step)]
    imputer = None if settings.impute == "none" else _imputer(table, settings, blocks, mapper)
    task = partial(_reduce, table.intensity, table.sample_group, designs, imputer)
    parts = mapper("Comparing", task, [(block, table.proteins[block]) for block in blocks])
    reduced = [_joined(blocks_of_design) for blocks_of_design in zip(*parts, strict=True)]
    (effect, p_value), *null = (_test(own, pairs, settings) for own, (_, pairs) in zip(reduced, designs, strict=True))
    moments, is_unlinked, n_strays = reduced[0]

    if null:
        # A protein that cannot be called is as good as one with a p-value of 1.
        real, against = ((log2, np.where(is_coherent, p, p * 0 + 1)) for log2, p in ((effect, p_value), null[0]))
        q_value, notes = _by_null(real, against, settings, more)
    else:
        q_value, notes = np.array([corrections.correct(own, settings.correction) for own in p_value]), [""] * len(pairs)
    n_measured = (moments.n - moments.n_imputed)[pairs.T]
    dataset = COMPARISON.build(
        {name: value for name, value in vars(settings).items() if value is not None and name != "contrast"},
        contrast=[groups.name(pair) for pair in pairs],
        protein=table.proteins,
        log2_fold_change=effect,
        p_value=p_value,
        q_value=q_value,
        significant=(q_value <= settings.alpha) & (np.abs(effect) >= np.log2(settings.min_fold)) & is_coherent,
        n_numerator=n_measured[0],
        n_denominator=n_measured[1],
        n_imputed=moments.n_imputed[pairs.T].sum(axis=0),
        unlinked=is_unlinked,
    ).isel(protein=np.flatnonzero(moments.n.any(axis=0)))
    return _described(dataset, groups, notes, warnings + more, n_strays)


def _by_null(
    real: tuple[Floats, Floats], null: tuple[Floats, Floats], settings: CompareSettings, warnings: list[str]
) -> tuple[Floats, list[str]]:
    """The q-values, and each contrast's cut-offs in words."""
    if np.isnan(null[1]).all():
        raise DesignError("No protein can be tested in the experimental null. Choose other controls.")
    against = null[0][0], null[1][0]
    cutoffs = [
        corrections.by_experimental_null(own, against, settings.alpha, settings.min_fold)
        for own in zip(*real, strict=True)
    ]
    q_value = np.array([own.q_value for own in cutoffs])
    n_calls = (q_value <= settings.alpha).sum(axis=1)
    if n_few := ((n_calls > 0) & (n_calls * settings.alpha < 1)).sum():
        warnings.append(
            f"Too few calls in {counted(n_few, 'contrast')} for the null to show an FDR of {settings.alpha:g}. "
            "Half of all contrasts without any change get some; use a correction instead."
        )
    return q_value, [
        f"; {own.fold:g}-fold and p ≤ {own.p_value:.2g}, where the null has {own.n_null_calls:,}" for own in cutoffs
    ]


def _caveats(attrs: Mapping[str, Any], settings: CompareSettings) -> list[str]:
    warnings = []
    if attrs.get("lacks_sample_groups"):
        warnings.append(
            "An earlier version made this result, and did not record which samples a protein's ions link, so a call "
            "may rest on no shared ion. Run the command that made it again, or `iontrace add DIR --refit`."
        )
    if attrs.get("normalize_within") == "condition":
        warnings.append("Conditions were normalised apart, so a difference in their loading counts as a change.")
    if attrs.get("centred") and settings.test != "moderated":
        warnings.append(
            "Batches were centred, which uses up degrees of freedom that this test does not know of. Its p-values "
            "are too small, most with small batches; use the moderated test."
        )
    return warnings


def _coherent(table: ProteinTable, settings: CompareSettings) -> Any:
    if not settings.min_signal_to_noise:
        return True
    if table.signal_to_noise is None:
        raise DesignError(
            "Only a result of --method farms has a signal-to-noise ratio. Compare such a result's folder, "
            "or pass --min-signal-to-noise 0."
        )
    return table.signal_to_noise > settings.min_signal_to_noise


def _size_warnings(groups: Groups, pairs: Ints, sizes: list[int]) -> list[str]:
    other = (np.sort(groups.sizes[pairs], axis=1) != sizes).any(axis=1)
    return [
        f"The experimental null has groups of {sizes[0]} and {sizes[1]}, unlike {counted(other.sum(), 'contrast')}. "
        "Its count of false calls holds only roughly there."
    ] * bool(other.any())


def _log2(intensity: Any, proteins: slice) -> Floats:
    block = np.asarray(intensity[slice(None), proteins], np.float64, order="C")
    return np.log2(block, where=block > 0, out=np.full(block.shape, np.nan))


def _value_stats(intensity: Any, proteins: slice) -> imputation.ValueStats:
    return imputation.value_stats(_log2(intensity, proteins))


def _pick(intensity: Any, wanted: Ints, proteins: slice) -> Floats:
    return _log2(intensity, proteins)[:, wanted[(wanted >= proteins.start) & (wanted < proteins.stop)] - proteins.start]


def _imputer(table: ProteinTable, settings: CompareSettings, blocks: list[slice], mapper: Mapper) -> imputation.Imputer:
    def read(proteins: Ints) -> Floats:
        return np.hstack(mapper("Picking neighbours", partial(_pick, table.intensity, proteins), blocks))

    block_stats = mapper("Surveying the values", partial(_value_stats, table.intensity), blocks)
    return imputation.make_imputer(settings, block_stats, table.labels["sample"], table.proteins, read)


def _reduce(
    intensity: Any,
    sample_group: Any,
    designs: list[tuple[Groups, Ints]],
    imputer: imputation.Imputer | None,
    block: tuple[slice, list[str]],
) -> list[_Reduced]:
    proteins, names = block
    measured = _log2(intensity, proteins)
    is_measured = ~np.isnan(measured)
    log2 = imputation.impute(measured, names, imputer) if imputer else measured
    is_imputed = ~is_measured & ~np.isnan(log2)
    group = np.zeros(log2.shape, np.uint16) if sample_group is None else sample_group[slice(None), proteins]
    reduced = []
    for groups, pairs in designs:
        is_stray, is_unlinked = linked_values(group, is_measured, groups, pairs)
        linked = np.where(is_stray, np.nan, log2) if is_stray.any() else log2
        reduced.append(_Reduced(reduce_block(linked, is_imputed, groups, pairs), is_unlinked, int(is_stray.sum())))
    return reduced


def _joined(blocks: Sequence[_Reduced]) -> _Reduced:
    moments, is_unlinked, n_strays = zip(*blocks, strict=True)
    fields = (np.concatenate(field, axis=-1) for field in zip(*moments, strict=True))
    return _Reduced(Moments(*fields), np.hstack(is_unlinked), sum(n_strays))


def _test(reduced: _Reduced, pairs: Ints, settings: CompareSettings) -> tuple[Floats, Floats]:
    """Imputed values alone are no evidence, and neither is a ratio that no ion links."""
    moments, is_unlinked, _ = reduced
    with np.errstate(divide="ignore", invalid="ignore"):
        effect, p_value = TESTS[settings.test](moments, pairs)
    has_evidence = (moments.n - moments.n_imputed)[pairs.T].any(axis=0) & ~is_unlinked
    if settings.test == "anova":  # its one p-value is of all the conditions
        p_value = np.where(is_unlinked.any(axis=0), np.nan, p_value)
    return np.where(has_evidence, effect, np.nan), np.where(has_evidence, p_value, np.nan)


def _described(dataset: xr.Dataset, groups: Groups, notes: list[str], warnings: list[str], n_strays: int) -> Comparison:
    n_samples, n_units = int((groups.unit >= 0).sum()), groups.condition.size
    read = f"{counted(n_units, 'biological replicate')} of {counted(len(groups.conditions), 'condition')}"
    read += f", averaged from {n_samples:,} samples" * (n_samples > n_units)
    read += f", in {groups.batch.max() + 1:,} batches" * groups.has_batches
    sign = np.sign(dataset["log2_fold_change"].values) * dataset["significant"].values
    is_tested = ~np.isnan(dataset["p_value"].values)
    found = [
        f"{name}: {(own > 0).sum():,} up and {(own < 0).sum():,} down, of {tested.sum():,} tested{note}"
        for name, own, tested, note in zip(dataset["contrast"].values, sign, is_tested, notes, strict=True)
    ]
    if len(found) > _SHOWN_CONTRASTS:
        found[_SHOWN_CONTRASTS:] = [f"and {counted(len(found) - _SHOWN_CONTRASTS, 'further contrast')}"]
    if n_imputed := int((dataset["n_imputed"].values[is_tested] > 0).sum()):
        found.append(f"{counted(n_imputed, 'test')} with imputed values, counted in n_imputed")
    left_out, is_unlinked = [], dataset["unlinked"].values
    if n_untested := (~is_tested & ~is_unlinked).sum():
        left_out.append(f"{counted(n_untested, 'test')} for lack of values or of variance")
    if is_unlinked.any():
        names = listing(dataset["protein"].values[is_unlinked.any(axis=0)], 3)
        left_out.append(f"{counted(is_unlinked.sum(), 'test')} where no ion links the two conditions: {names}")
    if n_strays:
        left_out.append(f"{counted(n_strays, 'protein value')} that no ion links to the others of the condition")
    return Comparison(dataset, [read], left_out, found, warnings)
