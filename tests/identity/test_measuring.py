import numpy as np
import polars as pl
import pytest

import iontrace as it
from iontrace.identity.alignment import NO_WARP
from iontrace.identity.donors import RunFit
from iontrace.identity.identified import measure_identified
from iontrace.identity.library import build_targets
from iontrace.identity.placement import RunMatcher, place_psms
from iontrace.identity.transfer.frames import measure_frames
from iontrace.schema import Origin
from iontrace.settings import RunSettings
from iontrace.signal.curves import Curve
from iontrace.signal.xics import IndexedRun
from tests.made_up import STEP, eluting, map_of

SECONDS = np.arange(0, 900, 1.5)


def library_of(*peptides):
    """In the order given, and identified in fewer and fewer runs."""
    rows = [(len(peptides) - i, p, 2, [f"P{i}"]) for i, p in enumerate(peptides)]
    return build_targets(
        pl.DataFrame(rows, schema=["n_runs", "peptide", "charge", "proteins"], orient="row"), None, None
    ).ions


def peak(library, ion, apex, area, sigma=6.0, isotope_error=0):
    return (
        library.mz.values[ion] + isotope_error * STEP / 2,
        2,
        library.envelope.values[ion],
        apex,
        sigma,
        area,
    )


def identify(backend, library, peaks, psms):
    run = IndexedRun(eluting(peaks, SECONDS), backend)
    psms = pl.DataFrame(psms, schema={"precursor": pl.Int64, "rt_seconds": pl.Float64}, orient="row")
    psms = psms.with_columns(q_value=0.0, faims_volts=np.nan, mobility=np.nan)
    calibration, found = measure_identified([run], library.assign(is_decoy=library.charge < 0), psms, None)
    return run, calibration, found.with_columns(ion="precursor")


def test_each_ion_gets_the_peak_of_its_psm_or_a_reason(backend):
    library = library_of("ELVISLIVESK", "ELVLSLIVESK", "SAMPLERK", "ANQTHERPEPTIDEK", "GGGGGGK", "WWWWK")
    peaks = [
        peak(library, 0, 100, 1e6),
        peak(library, 0, 160, 9e6),  # an isomer without a PSM
        peak(library, 2, 300, 2e5),
        peak(library, 2, 500, 3e6),
        peak(library, 3, 600, 5e6, isotope_error=-1),
    ]
    psms = [(0, 108), (1, 99), (2, 300), (2, 495), (3, 600), (4, 700), (5, 2000)]
    _, _, found = identify(backend, library, peaks, psms)
    assert [Origin(code).name for code in found["origin"]] == [
        *("IDENTIFIED", "PEAK_TAKEN", "IDENTIFIED", "WRONG_MONOISOTOPE", "NO_SIGNAL", "OUTSIDE_RUN")
    ]
    np.testing.assert_allclose(found["area"], [1e6, np.nan, 3e6, np.nan, np.nan, np.nan], rtol=0.01)
    np.testing.assert_allclose(found["apex_rt_seconds"][[0, 2]], [100, 500], atol=0.1)


def test_a_psm_far_out_on_a_tail_gives_the_same_area_as_one_at_the_apex(backend):
    library = library_of("SAMPLERK")
    areas = [
        identify(backend, library, [peak(library, 0, 400, 1e12, 25)], [(0, at)])[2]["area"][0] for at in (400, 530)
    ]
    assert areas[0] == areas[1] == pytest.approx(1e12, rel=0.01)


def test_frames_measure_all_ions_alike_and_drop_those_that_two_peptides_claim(backend):
    library = library_of("SAMPLERK", "ANQTHERK", "ELVISLIVESK", "ELVLSLIVESK", "LEVISLIVESK", "GGGGGGK", "WWWWK")
    library["reference_rt_seconds"] = ("ion", [150.0, 350, 500, 560, 800, 400, 2000])
    peaks = [peak(library, ion, apex, 1e6) for ion, apex in ((0, 100), (1, 260), (2, 450), (4, 750))]
    run, calibration, identified = identify(backend, library, peaks, [(0, 100), (2, 450)])
    warp = NO_WARP._replace(offset=Curve.level(50))
    found = measure_frames(run, library, identified, RunFit(calibration, warp), RunSettings())
    assert [Origin(code).name for code in found["origin"]] == [
        *(
            "IDENTIFIED",
            "TRANSFERRED",
            "SHARED_FRAME",
            "SHARED_FRAME",
            "TRANSFERRED",
            "NO_SIGNAL",
            "OUTSIDE_RUN",
        )
    ]
    np.testing.assert_allclose(found["area"].drop_nans(), [1e6] * 3, rtol=1e-3)
    np.testing.assert_allclose(found["apex_rt_seconds"].drop_nans(), [100, 260, 750], atol=1)


def test_psms_match_their_run_whatever_the_folder_extension_or_case():
    spellings = ["D:\\raw\\Réplica 1.raw", "b.MZML", "other", "B_2_comet.idXML"]
    assert RunMatcher(["Réplica 1", "B", "B_2"]).match(spellings, "B_2_comet.idXML") == dict.fromkeys(
        spellings[:1], 0
    ) | {
        "b.MZML": 1,
        "B_2_comet.idXML": 2,
    }
    assert RunMatcher(["B"]).match(["B_3"], "psms.tsv") == {}
    copies = RunMatcher(["A", "B", "B-calib"]).match(["A-calib-averaged", "B-calib", "B_calibrated.mzML"], "psms.tsv")
    assert list(copies.values()) == [0, 2, 1]


def place(scan, seconds):
    lcms = map_of([[] for _ in range(100)], 30.0 * np.arange(100))
    psms = pl.DataFrame({"scan": scan, "rt_seconds": seconds}, schema={"scan": pl.Int64, "rt_seconds": pl.Float64})
    return place_psms(psms, lcms, "psms.tsv", "A")


def test_time_comes_from_the_scan_unless_the_scan_numbers_are_of_another_file():
    assert place([12, 502], [0.5, 25.0]).seconds.tolist() == [30.25, 1500.25]
    assert place([None, 502], [77.0, None]).seconds.tolist() == [77, 1500.25]
    contradicted = place([2, 12], [900.0, 930.0])
    assert (contradicted.seconds.tolist(), contradicted.scans_ignored) == ([900, 930], True)


def test_scans_that_are_all_fragment_scans_overrule_aligned_times():
    scans, aligned = np.arange(2, 80, 10), 30.0 * np.arange(8) + 40
    assert place(scans, aligned).seconds.tolist() == (30 * np.arange(8) + 0.25).tolist()
    assert place(scans + np.eye(8, dtype=int)[0], aligned).seconds.tolist() == aligned.tolist()


@pytest.mark.parametrize(
    ("scan", "seconds", "cause"),
    [
        ([None] * 5, [5.0, 10, 20, 30, 45], "look like minutes"),
        ([None] * 2, [6e4, 1.5e5], "60 times too large"),
        ([5000, 6000], [None] * 2, "scans 5,000 to 6,000, but the run has 1 to 992"),
    ],
)
def test_psms_that_do_not_fit_their_run_are_refused(scan, seconds, cause):
    with pytest.raises(it.InputError, match=f"psms.tsv: .*{cause}"):
        place(scan, seconds)
