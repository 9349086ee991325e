"""The classes that records may hold, and the tags that stand for them on disk.

A tag never changes, and neither do the names of its class's fields. To move or rename a class, change its home here.
A new field needs a default, which is what older records then get.
"""

from functools import cache
from importlib import import_module
from typing import Any, NamedTuple


class StoredClass(NamedTuple):
    tag: str
    #: Its module within the package, and its name.
    home: str
    #: Store format 2 had no tags. It wrote ``iontrace.`` and the home that the class had in that release.
    format_2_tag: str | None = None


STORED_CLASSES = (
    # In a result's own records, which every later release must read
    StoredClass("cohort", "pipeline.runs.stages:StoredCohort", "pipeline.run_stages:StoredCohort"),
    StoredClass("run_inputs", "pipeline.runs.stages:RunInputs", "pipeline.run_stages:Intake"),
    StoredClass("cohort_model", "pipeline.runs.stages:CohortModel", "pipeline.run_stages:Learned"),
    StoredClass("run", "pipeline.runs.cohort:StoredRun", "pipeline.cohort:Run"),
    StoredClass("psm_source", "pipeline.runs.cohort:PsmSource", "pipeline.cohort:PsmSource"),
    StoredClass("search", "pipeline.runs.searching:StoredSearch"),
    StoredClass("searched_run", "pipeline.runs.searching:SearchedRun"),
    StoredClass("search_counts", "identity.search.matching:SearchCounts"),
    StoredClass("search_model", "identity.search.rescoring:SearchModel"),
    StoredClass("hit_score", "identity.search.rescoring:HitScore"),
    StoredClass("q_value_curve", "identity.search.rescoring:QValueCurve"),
    StoredClass("design", "io.design.design:Design", "io.design:Design"),
    StoredClass("cache_key", "pipeline.engine.steps:CacheKey", "pipeline.steps:Made"),
    StoredClass("precursors", "pipeline.runs.library:Precursors", "pipeline.library_stage:Precursors"),
    StoredClass("run_fit", "identity.donors:RunFit", "identity.donors:RunFit"),
    StoredClass("calibration", "signal.calibration:Calibration", "signal.calibration:Calibration"),
    StoredClass("curve", "signal.curves:Curve", "signal.curves:Curve"),
    StoredClass("warp", "identity.alignment:Warp", "signal.alignment:Warp"),
    StoredClass("alignment_reference", "identity.run_alignment:AlignmentReference", "pipeline.align_stage:Scales"),
    StoredClass("consensus_times", "identity.alignment:Consensus", "signal.alignment:Consensus"),
    StoredClass("consensus_levels", "identity.alignment:Levels", "signal.alignment:Levels"),
    StoredClass("donors", "identity.donors:Donors", "identity.donors:Donors"),
    StoredClass("donor_odds", "identity.transfer.donor_odds:DonorOdds", "identity.donor_odds:DonorOdds"),
    StoredClass("transfer_model", "identity.transfer.learned:TransferModel", "identity.learned:Judge"),
    StoredClass("discriminant", "identity.transfer.discriminant:Discriminant", "identity.discriminant:Discriminant"),
    StoredClass("consensus_features", "identity.transfer.by_demixq:ConsensusFeatures", "pipeline.demixq_stage:Linked"),
    StoredClass("fraction_fit", "quant.samples:FractionFit", "pipeline.fraction_stage:FractionFit"),
    StoredClass("normalizer", "quant.normalizer:Normalizer", "quant.normalizer:Normalizer"),
    StoredClass("reference_trace", "quant.directlfq:Reference", "quant.directlfq:Reference"),
    StoredClass("reference_levels", "quant.levels:Levels", "quant.levels:Levels"),
    StoredClass("drift_reference", "quant.drift:DriftReference", "quant.drift:DriftReference"),
    StoredClass("study", "pipeline.cube.study:StoredStudy", "pipeline.study_stage:StoredStudy"),
    StoredClass("noise", "backends.effects:Noise", "quant.effects:Noise"),
    # Only in receipts, which no other version of the code reads
    StoredClass("tiling", "store.tiles:Tiling"),
    StoredClass("ion_table", "io.ions.table:IonTable"),
    StoredClass("spill", "io.ions.spill:Spill"),
    StoredClass("psm_receipt", "identity.psm_file:PsmReceipt"),
    StoredClass("identified", "identity.search.accepting:Identified"),
    StoredClass("bad_file", "pipeline.runs.bad_files:BadFile"),
    StoredClass("run_stats", "identity.measuring:RunStats"),
    StoredClass("signal_reference", "identity.run_alignment:SignalReference"),
    StoredClass("outline", "identity.signal_alignment:Outline"),
    StoredClass("feature_places", "signal.matching:Places"),
    StoredClass("value_counts", "quant.directlfq:ValueCounts"),
)

_TAG_OF_HOME = {f"iontrace.{stored.home}": stored.tag for stored in STORED_CLASSES}
_HOME_OF_TAG = {stored.tag: stored.home for stored in STORED_CLASSES}
_HOME_OF_TAG |= {f"iontrace.{stored.format_2_tag}": stored.home for stored in STORED_CLASSES if stored.format_2_tag}


def tag_of(kind: type) -> str:
    home = f"{kind.__module__}:{kind.__name__}"
    if home not in _TAG_OF_HOME:
        raise TypeError(f"{home} cannot be stored until it has an entry in store/tags.py")
    return _TAG_OF_HOME[home]


@cache
def class_of(tag: str) -> Any:
    if tag not in _HOME_OF_TAG:
        raise ValueError(f"{tag!r} is none of iontrace's records")
    module, _, name = _HOME_OF_TAG[tag].partition(":")
    return getattr(import_module(f"iontrace.{module}"), name)
