"""A methods paragraph, from the settings that a result was made with."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from iontrace.cube import APPLIED
from iontrace.errors import counted, spanned
from iontrace.identity.notes import controlled_library, measured_features, measured_values
from iontrace.identity.search import notes as search_notes
from iontrace.notes import Note, NoteKind
from iontrace.report.result import Result
from iontrace.settings import QuantSettings, RunSettings, stored_settings
from iontrace.store.results import CHANGED_CUBE
from iontrace.store.summaries import ions_summary
from iontrace.transfer_methods import TRANSFER_METHODS

_DIRECTLFQ = "directLFQ (Ammar et al., Mol. Cell. Proteomics 2023)"
_DEMIXQ = "DeMix-Q (Zhang, Käll and Zubarev, Mol. Cell. Proteomics 2016)"
_ICAN = "ICan (Tu et al., J. Proteome Res. 2014)"
NORMALIZERS = {
    "directlfq": f"by shifting their intensity traces, as in {_DIRECTLFQ}",
    "rt": f"by shifting their intensity traces, as in {_DIRECTLFQ}, and then along the gradient, as in {_DEMIXQ}",
    "loess": "by robust local regression of log ratios on log intensity",
    "quantile": "to equal quantiles",
    "median": "to an equal median intensity",
    "total": "to an equal total intensity",
    "upper-quartile": "to an equal upper quartile of intensity",
    "max": "to an equal maximum intensity",
}
ESTIMATORS = {
    "directlfq": "by aligning the traces of their ions, as in directLFQ",
    "weighted": "by a robust weighted fit of sample and ion effects",
    "maxlfq": "by MaxLFQ (Cox et al., Mol. Cell. Proteomics 2014)",
    "ican": f"as the sum of the ions that pass Grubbs' test, as in {_ICAN}",
    "ionstar": "as the sum of the peptides that PCOut (Filzmoser, Maronna and Werner 2008) keeps, as in IonStar",
    "farms": "by FARMS (Hochreiter et al. 2006)",
    "sum": "as the sum of their ions",
    "top3": "as the mean of their three strongest peptides",
    "ibaq": "as the sum of their ions over the number of tryptic peptides (iBAQ)",
    "median-polish": "by median polish",
}
TESTS = {
    "moderated": "a moderated t-test (Smyth, Stat. Appl. Genet. Mol. Biol. 2004)",
    "student": "Student's t-test",
    "welch": "Welch's t-test",
    "anova": "one-way ANOVA",
}
CORRECTIONS = {
    "bh": "corrected by the Benjamini-Hochberg method within each contrast",
    "holm": "corrected by Holm's method within each contrast",
    "sequential-fisher": "judged by the sequential Fisher test within each contrast",
    "none": "not corrected for multiple testing",
}
IMPUTATIONS = {
    "none": "Missing protein values were not imputed.",
    "lowest": "Missing protein values were imputed with the lowest value.",
    "constant": "Missing protein values were set to {impute_value:,g}.",
    "normal": "Missing protein values were drawn from a normal distribution.",
    "neighbours": "Missing protein values were imputed from the nearest neighbours.",
}


def methods_paragraph(result: Result, comparison: Mapping[str, Any] | None) -> str:
    """``comparison`` has the settings of the tests, if any were made."""
    sentences = [_opening(result)]
    if "transfer" in result.settings:
        sentences += _of_runs(result, stored_settings(RunSettings, result.settings))
    if result.record.get(CHANGED_CUBE):
        sentences.append("The ion intensities were then selected or changed in Python.")
    settings = stored_settings(QuantSettings, result.settings)
    if settings.normalize == "rt" and result.has_ions and not _has_drift(result):
        settings = replace(settings, normalize="directlfq")  # too few ions were shared to follow a drift
    if settings.normalize == "none" and result.settings.get(APPLIED) in NORMALIZERS:
        settings = replace(settings, normalize=result.settings[APPLIED])
    # Proteins that have lost their attributes do not tell how they were made.
    if result.has_ions or "method" in result.settings:
        sentences += _of_proteins(settings, len(result.samples))
    if result.record["command"] == "add":
        n_added = len(result.samples) - result.record["n_fitted"]
        sentences.append(f"The fit was made without the {counted(n_added, 'sample')} added later.")
    if comparison:
        sentences += _of_tests(comparison, len(set(result.role("batch"))) > 1)
    return " ".join(sentences)


def _opening(result: Result) -> str:
    n_samples = len(result.samples)
    verb = "was" if n_samples == 1 else "were"
    version = result.record["versions"]["iontrace"]
    sentence = f"{counted(n_samples, 'sample')} {verb} quantified with iontrace {version}"
    if preset := result.settings.get("preset"):
        sentence += f", from its {preset} preset"
    if "transfer" not in result.settings:
        sentence += ", from a table of ion intensities"
    return f"{sentence}."


def _has_drift(result: Result) -> bool:
    fit = result.normalization
    return "log2_drift" in fit and bool(np.ptp(fit["log2_drift"].values, axis=1).any())


def _is_fdr_controlled(result: Result) -> bool:
    found = ions_summary(result.record)["found"]
    if not (lines := list(filter(measured_values.matches, found))):  # as in store formats 1 and 2
        return any(map(controlled_library.matches, found))
    return all(line.facts["transfer_fdr"] is not None or not line.facts["n_transferred"] for line in lines)


def _of_search(summary: Mapping[str, list[Note]]) -> Iterator[str]:
    def first(kind: NoteKind[...]) -> Note:
        return next(filter(kind.matches, summary["read"]))

    proteins = first(search_notes.searched_proteins).facts
    yield (
        f"Fragment spectra were searched with Sage (Lazear, J. Proteome Res. 2023) against the "
        f"{counted(proteins['n_proteins'], 'protein')} of {proteins['fasta_name']} and their decoys "
        f"({first(search_notes.searched_peptides)}), at {first(search_notes.searched_scans).facts['tolerances']}."
    )
    if any(line.facts["n_added_spectra"] for line in filter(search_notes.identified_ions.matches, summary["found"])):
        yield (
            "Co-isolated peptides were sought as in SuperQuant (Gorshkov et al. 2015), and their FDR was controlled by "
            "itself."
        )


def _of_runs(result: Result, settings: RunSettings) -> Iterator[str]:
    if any(map(measured_features.matches, ions_summary(result.record)["found"])):
        yield (
            "Features were detected without identifications, aligned by signal, and linked and quantified as in "
            f"{_DEMIXQ}, at a nominal FDR of {settings.transfer_fdr:g}. Each feature was treated as a protein."
        )
        return
    if "enzyme" in result.settings:
        yield from _of_search(ions_summary(result.record))
    # The cohort's FDR needs decoys, and only the summary tells whether there were any.
    has_cohort_fdr = any(map(controlled_library.matches, ions_summary(result.record)["found"]))
    accepted = f"PSMs were accepted up to a q-value of {settings.max_q:g}"
    if has_cohort_fdr:
        accepted += f", and peptides and protein groups at a cohort-wide FDR of {settings.cohort_fdr:g}"
    yield f"{accepted}."
    yield "Shared peptides were assigned to one protein group by the razor rule."
    tolerance = (
        "a tolerance fitted to each run" if settings.tolerance_ppm is None else f"{settings.tolerance_ppm:g} ppm"
    )
    calibrated = "each run with enough peaks"
    if result.has_runs:
        tolerance = f"{spanned(result.runs['tolerance_ppm'].values, '.1f')} ppm"
        is_done = result.runs["mass_offset_ppm"].notnull().values
        calibrated = "each run" if is_done.all() else f"{is_done.sum():,} of {counted(is_done.size, 'run')}"
    yield f"Masses were recalibrated in {calibrated}, and MS1 ion chromatograms were traced within {tolerance}."
    if result.has_runs and result.runs.sizes["run"] > 1:
        kinds = result.runs["alignment"].values
        ways = {"by identifications": ("curve", "line", "shift"), "by signal": ("signal",)}
        counts = {way: int(np.isin(kinds, way_kinds).sum()) for way, way_kinds in ways.items()}
        if done := [f"{way} in {counted(count, 'run')}" for way, count in counts.items() if count]:
            yield f"Retention times were aligned {' and '.join(done)}."
    is_alone = result.has_runs and result.runs.sizes["run"] == 1
    method = settings.transfer_method
    # A lone run has nothing to transfer, but frames give the values of its identified ions too.
    described = TRANSFER_METHODS["off"] if is_alone and method.controls_fdr else method
    yield described.methods_sentence.format_map(
        asdict(settings) | {"nominal": "an " if _is_fdr_controlled(result) else "a nominal "}
    )
    if settings.transfer_within:
        yield f"Ions were transferred only between runs of the same {settings.transfer_within}."
    if result.has_runs and not is_alone and method.seeks_ions:
        n_transferred = int(result.runs["n_transferred"].sum())
        n_values = n_transferred + int(result.runs["n_identified"][: result.n_measured_runs].sum())
        yield f"Of {counted(n_values, 'ion value')}, {n_transferred:,} came from transfer."
    if result.has_runs and (n_library_runs := result.runs.sizes["run"] - result.n_measured_runs):
        yield f"Identifications also came from {counted(n_library_runs, 'library run')}."
    if settings.channels:
        yield (
            f"The channels {', '.join(settings.channels)} ({settings.labels}) were measured together, and an ion "
            f"needed signal in at least {settings.least_channels}."
        )
    if fraction_method := result.settings.get("fraction_normalize"):
        normalised = "" if fraction_method == "none" else "normalised within each fraction and "
        yield f"The runs of a sample's fractions were {normalised}summed."


def _of_proteins(settings: QuantSettings, n_samples: int) -> Iterator[str]:
    if settings.normalize == "none" or n_samples == 1:
        yield "Samples were not normalised."
    else:
        normalised = "Samples were normalised"
        if settings.normalize_within:
            normalised += f" within each {settings.normalize_within}"
        if settings.housekeeping:
            normalised += f", on {counted(len(settings.housekeeping), 'housekeeping protein')},"
        yield f"{normalised} {NORMALIZERS[settings.normalize]}."
        if settings.normalize_channels:
            yield "Each channel was normalised by itself."
    if (fill := settings.ion_fill) != "none":
        filled_with = "the lowest value of the cohort" if fill == "lowest" else f"{fill:,g}"
        yield f"Missing ions were set to {filled_with}."
    estimator = ESTIMATORS[settings.method]
    # directLFQ is cited once: with the normalisation, or else here.
    is_cited = settings.normalize in ("directlfq", "rt") and n_samples > 1
    if not is_cited:
        estimator = estimator.replace("directLFQ", _DIRECTLFQ)
    yield f"Proteins were quantified {estimator}, from at least {counted(settings.min_ions, 'ion')}."
    limits = settings.linked_samples, settings.linked_ions
    if limits != (QuantSettings.linked_samples, QuantSettings.linked_ions):
        yield f"Up to {settings.linked_samples:,} samples and {settings.linked_ions:,} ions were linked pair by pair."
    if settings.center_batches:
        yield "Each protein was then centred across batches."


def _of_tests(settings: Mapping[str, Any], has_batches: bool) -> Iterator[str]:
    yield IMPUTATIONS[settings["impute"]].format(**settings)
    test = TESTS[settings["test"]]
    if has_batches and settings["test"] == "moderated":
        test += ", with batch as a covariate"
    correction = CORRECTIONS[settings["correction"]]
    yield f"Conditions were compared on log2 intensities by {test}, and p-values were {correction}."
    yield f"A protein was called at {cut_offs(settings)}."


def cut_offs(settings: Mapping[str, Any]) -> str:
    statistic = "p" if settings["correction"] == "none" else "q"
    limits = [f"{statistic} ≤ {settings['alpha']:g}"]
    if settings["min_fold"] > 1:
        limits.append(f"a change of at least {settings['min_fold']:g}-fold")
    if settings["min_signal_to_noise"]:
        limits.append(f"a signal-to-noise ratio above {settings['min_signal_to_noise']:g}")
    return " and ".join(limits)
