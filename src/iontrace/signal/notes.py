"""What a summary can say about the MS1 scans of runs. Without ``runs``, a line is about the one run at hand."""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.io.spectra.scans import APPROXIMATE_MASSES, LONE_COUNTS
from iontrace.notes import note
from iontrace.signal.scan_choice import SetAside

#: The attributes of a map that count what was done to its scans. Only the first is there when it is 0.
CENTROIDED = "centroided_scans"
UNLABELLED_PROFILES = "profiles_labelled_as_centroids"
LABELLED_AS_PROFILES = "centroids_labelled_as_profiles"
STITCHED = "stitched_scans"
TAKING_TURNS = "scans_taking_turns"
TREATMENTS = {
    CENTROIDED: "centroided {:,} profile scans",
    UNLABELLED_PROFILES: "found profiles in {:,} scans that are not labelled so",
    LABELLED_AS_PROFILES: "found centroids in {:,} scans that are labelled as profiles",
    STITCHED: "stitched {:,} scans of partial m/z ranges (BoxCar, SIM or segments) into whole ones",
    LONE_COUNTS: "reduced the frames to centroids, and dropped {:,} lone counts of the background",
    APPROXIMATE_MASSES: "approximated a mass calibration of ModelType 2, within about 5 ppm; frames with it: {:,}",
}
_WHY_SET_ASIDE = {
    SetAside.NEGATIVE: "negative mode",
    SetAside.CALIBRATION: "calibration, lock mass or a further function of the same range",
    SetAside.OTHER_KIND: "zoom scans, scans of fragments, or SIM scans without a window",
    SetAside.OTHER_ANALYSER: "a second analyser",
    SetAside.EMPTY: "empty, while scans around them have signal",
    SetAside.REDUNDANT: "other scans of the cycle see their m/z range at least as well",
}
_MOST_RUNS = 3


def _in_runs(runs: Sequence[str]) -> str:
    return f", in {listing(runs, _MOST_RUNS)}" if runs else ""


@note
def treated_scans(treatment: str, n_scans: int, runs: Sequence[str] = ()) -> str:
    return TREATMENTS[treatment].format(n_scans) + _in_runs(runs)


@note
def scans_set_aside(reason: str, n_scans: int, runs: Sequence[str] = ()) -> str:
    return f"{counted(n_scans, 'MS1 scan')}: {_WHY_SET_ASIDE[SetAside(reason)]}{_in_runs(runs)}"


@note
def scans_taking_turns(runs: Sequence[str]) -> str:
    return (
        f"The MS1 scans of {listing(runs, _MOST_RUNS) if runs else 'this run'} take turns in which ions they see, "
        "and the file does not say how they differ. Areas there are too low. Convert the raw file again, with scan "
        "windows and filter strings or with the survey scans alone."
    )
