"""A comparison of a protein table, block by block. Who reads the blocks, and where, is the caller's choice."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.notes import Note
from iontrace.schema import COMPARISON
from iontrace.settings import CompareSettings
from iontrace.stats import corrections, imputation, notes
from iontrace.stats.groups import DesignError, Groups, choose_contrasts, make_groups, null_groups
from iontrace.stats.linked import linked_values
from iontrace.stats.models import Moments, reduce_block
from iontrace.stats.significance import TESTS

#: Proteins times contrasts.
MOST_ROWS = 25_000_000
_BLOCK_CELLS = 1 << 21
_BLOCK_PROTEINS = 1024
_SHOWN_CONTRASTS = 12
_NAMED_PROTEINS = 3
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
    read: list[Note]
    left_out: list[Note]
    found: list[Note]
    warnings: list[Note]


class _Reduced(NamedTuple):
    """A block of proteins, reduced to what the tests need, for one design."""

    moments: Moments
    #: (contrast, protein)
    is_unlinked: Flags
    #: Values that were left out, since no ion links them to the rest of their condition.
    n_strays: int


def compare_table(table: ProteinTable, settings: CompareSettings, mapper: Mapper) -> Comparison:
    groups, warnings = make_groups(table.labels)
    most_contrasts = max(MOST_ROWS // len(table.proteins), 1)
    with_batches = settings.test == "moderated"
    pairs, contrast_warnings = choose_contrasts(groups, settings.contrast, with_batches, most_contrasts)
    warnings += contrast_warnings
    # The real design, and then that of the experimental null, if there is one.
    designs = [(groups, pairs)]
    if settings.null:
        controls, null_pair = null_groups(groups, settings.null)
        # This raises if the controls cannot be compared.
        choose_contrasts(controls, [[controls.conditions[at] for at in null_pair]], with_batches, 1)
        designs.append((controls, np.array([null_pair])))
        warnings += _size_warnings(groups, pairs, sorted(controls.sizes[list(null_pair)]))
    is_coherent = _coherent(table, settings)
    warnings += _caveats(table.attrs, settings)

    step = min(_BLOCK_CELLS // len(table.labels["sample"]), _BLOCK_PROTEINS)
    step = max(step // table.tile_width, 1) * table.tile_width
    blocks = [slice(at, min(at + step, len(table.proteins))) for at in range(0, len(table.proteins), step)]
    imputer = None if settings.impute == "none" else _imputer(table, settings, blocks, mapper)
    task = partial(_reduce, table.intensity, table.sample_group, designs, imputer)
    parts = mapper("Comparing", task, [(block, table.proteins[block]) for block in blocks])
    reduced = [_joined(blocks_of_design) for blocks_of_design in zip(*parts, strict=True)]
    effect, p_value = _test(reduced[0], pairs, settings)
    moments, is_unlinked, n_strays = reduced[0]

    cutoffs = []
    if settings.null:
        _, null_pairs = designs[1]
        null_effect, null_p_value = _test(reduced[1], null_pairs, settings)
        real = effect, _unless_incoherent(p_value, is_coherent)
        null = null_effect, _unless_incoherent(null_p_value, is_coherent)
        cutoffs = _by_null(real, null, settings)
        q_value = np.array([cutoff.q_value for cutoff in cutoffs])
        warnings += _few_calls_warnings(q_value, settings.alpha)
    else:
        q_value = np.array([corrections.correct(of_contrast, settings.correction) for of_contrast in p_value])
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
    return Comparison(
        dataset=dataset,
        read=[_replicates_note(groups)],
        left_out=_left_out(dataset, n_strays),
        found=_found(dataset, cutoffs),
        warnings=warnings,
    )


def _unless_incoherent(p_value: Floats, is_coherent: Any) -> Floats:
    """A protein that cannot be called is as good as one with a p-value of 1. One that was not tested keeps its NaN."""
    return np.where(is_coherent | np.isnan(p_value), p_value, 1)


def _by_null(
    real: tuple[Floats, Floats], null: tuple[Floats, Floats], settings: CompareSettings
) -> list[corrections.Cutoffs]:
    """Each contrast's cut-offs. Both pairs are log2 fold changes and p-values, and the null has one contrast."""
    (null_effect,), (null_p_value,) = null
    if np.isnan(null_p_value).all():
        raise DesignError("No protein can be tested in the experimental null. Choose other controls.")
    return [
        corrections.by_experimental_null(contrast, (null_effect, null_p_value), settings.alpha, settings.min_fold)
        for contrast in zip(*real, strict=True)
    ]


def _few_calls_warnings(q_value: Floats, alpha: float) -> list[Note]:
    n_calls = (q_value <= alpha).sum(axis=1)
    has_too_few = (n_calls > 0) & (n_calls * alpha < 1)
    return [notes.too_few_calls_for_null(has_too_few.sum(), alpha)] if has_too_few.any() else []


def _caveats(attrs: Mapping[str, Any], settings: CompareSettings) -> list[Note]:
    warnings = []
    if attrs.get("lacks_sample_groups"):
        warnings.append(notes.unrecorded_sample_groups())
    if attrs.get("normalize_within") == "condition":
        warnings.append(notes.conditions_normalized_apart())
    if attrs.get("centred") and settings.test != "moderated":
        warnings.append(notes.centred_batches_in_test())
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


def _size_warnings(groups: Groups, pairs: Ints, null_sizes: list[int]) -> list[Note]:
    differs = (np.sort(groups.sizes[pairs], axis=1) != null_sizes).any(axis=1)
    return [notes.null_of_other_size(null_sizes, differs.sum())] if differs.any() else []


def _log2(intensity: Any, proteins: slice) -> Floats:
    block = np.asarray(intensity[slice(None), proteins], np.float64, order="C")
    return np.log2(block, where=block > 0, out=np.full(block.shape, np.nan))


def _value_stats(intensity: Any, proteins: slice) -> imputation.ValueStats:
    return imputation.value_stats(_log2(intensity, proteins))


def _pick(intensity: Any, wanted: Ints, proteins: slice) -> Floats:
    in_block = wanted[(wanted >= proteins.start) & (wanted < proteins.stop)]
    return _log2(intensity, proteins)[:, in_block - proteins.start]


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


def _replicates_note(groups: Groups) -> Note:
    return notes.compared_replicates(
        n_replicates=groups.condition.size,
        n_conditions=len(groups.conditions),
        n_samples=(groups.unit >= 0).sum(),
        n_batches=groups.batch.max() + 1,
    )


def _found(dataset: xr.Dataset, cutoffs: list[corrections.Cutoffs]) -> list[Note]:
    """``cutoffs`` are each contrast's, or none without an experimental null."""
    contrasts = dataset["contrast"].values
    direction = np.sign(dataset["log2_fold_change"].values) * dataset["significant"].values
    is_tested = ~np.isnan(dataset["p_value"].values)
    found = []
    for at, contrast in enumerate(contrasts[:_SHOWN_CONTRASTS]):
        n_up = (direction[at] > 0).sum()
        n_down = (direction[at] < 0).sum()
        n_tested = is_tested[at].sum()
        if cutoffs:
            _, fold, p_value, n_null_calls = cutoffs[at]
            found.append(notes.contrast_calls_by_null(contrast, n_up, n_down, n_tested, fold, p_value, n_null_calls))
        else:
            found.append(notes.contrast_calls(contrast, n_up, n_down, n_tested))
    if contrasts.size > _SHOWN_CONTRASTS:
        found.append(notes.further_contrasts(contrasts.size - _SHOWN_CONTRASTS))
    if n_imputed := (dataset["n_imputed"].values[is_tested] > 0).sum():
        found.append(notes.tests_with_imputed_values(n_imputed))
    return found


def _left_out(dataset: xr.Dataset, n_strays: int) -> list[Note]:
    is_unlinked = dataset["unlinked"].values
    left_out = []
    if n_untested := (np.isnan(dataset["p_value"].values) & ~is_unlinked).sum():
        left_out.append(notes.tests_without_values(n_untested))
    if is_unlinked.any():
        proteins = dataset["protein"].values[is_unlinked.any(axis=0)]
        left_out.append(notes.unlinked_tests(is_unlinked.sum(), proteins.size, proteins[:_NAMED_PROTEINS].tolist()))
    if n_strays:
        left_out.append(notes.unlinked_protein_values(n_strays))
    return left_out
