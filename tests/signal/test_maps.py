"""A scan that could not have seen an ion is no zero of its trace."""

import numpy as np
import pytest
import xarray as xr

import iontrace as it
from benchmarks import scan_methods
from iontrace.settings import SimulationSettings
from tests import made_up_runs as runs
from tests.made_up_runs import AREA, CENTROID, NEGATIVE, POSITIVE, PROFILE, Scan, nothing, other_ions, param

#: The first limit lies within a peptide's isotopes.
LIMITS = [200, float(np.sort(runs.MZ[:, 0])[2].round(1)) + 0.7, 700, 800, 900, 1100, 1800]
BOXES = [[(LIMITS[at] - 0.5, LIMITS[at + 1] + 0.5) for at in (first, first + 3)] for first in range(3)]
LOW, MIDDLE, HIGH = Scan([(200, 700)]), Scan([(690, 900)]), Scan([(890, 1800)])
SIM = Scan([(runs.MZ[4, 0] - 3, runs.MZ[4, 0] + 3)], params=POSITIVE + param("MS:1000582", "SIM spectrum"))
ANALYSERS = (
    '<instrumentConfigurationList count="2">'
    + "".join(
        f'<instrumentConfiguration id="{name}"><componentList count="2">'
        f'<analyzer order="1">{param("MS:1000081", "quadrupole")}</analyzer><analyzer order="2">{analyser}</analyzer>'
        "</componentList></instrumentConfiguration>"
        for name, analyser in (
            ("first", param("MS:1000291", "linear ion trap")),
            ("FT", param("MS:1000484", "orbitrap")),
        )
    )
    + "</instrumentConfigurationList>"
)


def in_ion_trap(mz, intensity):
    return mz + 0.15, intensity / 40


def as_profile(mz, intensity):
    offsets = np.arange(-4, 5) * 0.002 + 0.0006
    return (mz[:, None] + offsets).ravel(), (intensity[:, None] * np.exp(-0.5 * (offsets / 0.003) ** 2)).ravel()


def boxes_in_filter(boxes):
    ranges = ", ".join(f"{low:.4f}-{high:.4f}" for low, high in boxes)
    return Scan(boxes, states_windows=False, filter_string=f"FTMS + p NSI SIM msx ms [{ranges}]")


def with_a_triggered_sim(seconds):
    return [Scan(), Scan([(500 + seconds * 4, 520 + seconds * 4)])] if seconds % 4.5 == 0 else [Scan()]


#: Each is a cycle, and what the summary must say of it.
METHODS = {
    "BoxCar": ([Scan(), *map(Scan, BOXES)], "240 MS1 scans: other scans of the cycle"),
    "BoxCar without a full scan": (list(map(Scan, BOXES)), "stitched 240 scans"),
    "boxes in the filter string": (list(map(boxes_in_filter, BOXES)), "stitched 240 scans"),
    "boxes beside a full scan without a window": ([Scan(states_windows=False), *map(Scan, BOXES)], "MS1 scans: other"),
    "segments": ([LOW, MIDDLE, HIGH], "stitched 240 scans"),
    "segments at unequal rates": (lambda seconds: [LOW, HIGH if seconds % 3 else MIDDLE], "stitched 160 scans"),
    "a range that changes": (lambda seconds: [Scan([(200, 1800 + (seconds > 50) * 200)])], "80 MS1 scans"),
    "SIM": ([Scan(), SIM, SIM], "160 MS1 scans: other scans of the cycle"),
    "SIM without a window": ([Scan(), SIM._replace(states_windows=False)], "80 MS1 scans: zoom scans"),
    "triggered SIM": (with_a_triggered_sim, "MS1 scans: other scans of the cycle"),
    "zoom": ([Scan(), SIM._replace(params=POSITIVE, filter_string="FTMS + p NSI d Z ms")], "80 MS1 scans: zoom"),
    "polarity switching": ([Scan(), Scan(params=NEGATIVE, records=other_ions)], "80 MS1 scans: negative mode"),
    "polarity in the filter string": (
        [Scan(params="", filter_string="FTMS - c NSI Full ms", records=other_ions), Scan(params="")],
        "80 MS1 scans: negative mode",
    ),
    "an ion trap that scans more often": (
        [Scan(filter_string="FTMS + c NSI Full ms"), *[Scan(filter_string="ITMS + c NSI", records=in_ion_trap)] * 2],
        "160 MS1 scans: a second analyser",
    ),
    "an ion trap by its configuration": (
        [Scan(records=in_ion_trap), Scan(configuration="FT")],
        "80 MS1 scans: a second analyser",
    ),
    "calibration": (
        [Scan(), Scan(params=param("MS:1000928", "calibration spectrum"), records=other_ions)],
        "80 MS1 scans: calibration",
    ),
    "Waters' lock mass": (
        [Scan(native_id="function=1 process=0 scan={}"), Scan(native_id="function=3 scan={}", records=other_ions)],
        "80 MS1 scans: calibration, lock mass",
    ),
    "Waters' functions as segments": (
        [scan._replace(native_id=f"function={at} scan={{}}") for at, scan in enumerate([LOW, MIDDLE, HIGH], 1)],
        "stitched 240 scans",
    ),
    "SCIEX's second experiment": (
        [Scan(native_id="cycle={} experiment=1"), Scan(native_id="cycle={} experiment=2", records=other_ions)],
        "80 MS1 scans: calibration, lock mass or a further function",
    ),
    "in-source fragmentation": (
        [Scan(filter_string="FTMS + c NSI sid=5.00 ms"), Scan(filter_string="FTMS + sid=80.00 ms", records=other_ions)],
        "80 MS1 scans: zoom scans, scans of fragments",
    ),
    "all-ion fragmentation": (
        [Scan(), Scan(params=param("MS:1000045", "collision energy", 30), records=other_ions)],
        "80 MS1 scans: zoom scans, scans of fragments",
    ),
    "the obsolete term for polarity": (
        [Scan(), Scan(params=param("MS:1000465", "scan polarity", "negative"), records=other_ions)],
        "80 MS1 scans: negative mode",
    ),
    "an ion trap that alone is named": (
        [Scan(configuration="unlisted"), Scan(filter_string="ITMS + c NSI", records=in_ion_trap)],
        "80 MS1 scans: a second analyser",
    ),
    "two analysers that share the range": (
        [Scan([(200, 700)], filter_string="FTMS + c NSI"), Scan([(700, 1800)], filter_string="ASTMS + c NSI")],
        "stitched 160 scans",
    ),
    "empty scans": ([Scan(), Scan(records=nothing)], "MS1 scans: empty"),
    "scans of zeros": ([Scan(), Scan(records=lambda mz, intensity: (mz, intensity * 0))], "MS1 scans: empty"),
    "centroids labelled as profiles": ([Scan(params=POSITIVE + PROFILE)], "scans that are labelled as profiles"),
    "profiles labelled as centroids": ([Scan(params=CENTROID, records=as_profile)], "that are not labelled so"),
    "profiles without a label": ([Scan(params="", records=as_profile)], "that are not labelled so"),
}


@pytest.mark.parametrize("method", METHODS)
def test_areas_are_those_of_plain_scans_and_the_summary_says_what_was_done(method, tmp_path, cli):
    cycle, said = METHODS[method]
    plain = runs.write_mzml_run(tmp_path / "plain.mzML", [Scan()])
    odd = runs.write_mzml_run(tmp_path / "odd.mzML", cycle, ANALYSERS)
    psms = runs.write_psms(tmp_path / "psms.tsv", "plain", "odd")
    printed = cli("run", plain, odd, "--ids", psms, "--out", tmp_path / "out", "--transfer", "off")
    area = it.open_evidence(tmp_path / "out").area.compute()
    np.testing.assert_allclose(area.sel(run="plain"), AREA, rtol=0.03)
    np.testing.assert_allclose(area.sel(run="odd"), area.sel(run="plain"), rtol=0.03)
    assert "take turns" not in printed
    if method != "a range that changes":
        assert [line for line in printed.splitlines() if said in line and line.endswith("in 'odd'")], printed
        assert said in cli("info", odd)


@pytest.mark.parametrize("method", METHODS)
def test_the_general_parser_gives_the_same_map(method, tmp_path):
    path = runs.write_mzml_run(tmp_path / "run.mzML", METHODS[method][0], ANALYSERS, cycle_seconds=6)
    scanned = it.read_map(path)
    path.write_text(path.read_text().replace("</spectrumList>", "<!-- a comment --></spectrumList>"))
    xr.testing.assert_identical(it.read_map(path), scanned)


MZXML_ANALYSERS = "".join(
    f'<msInstrument msInstrumentID="{at}"><msMassAnalyzer category="msMassAnalyzer" value="{name}"/></msInstrument>'
    for at, name in ((1, "radial ejection linear ion trap"), (2, "orbitrap"))
)


@pytest.mark.parametrize(
    "cycle",
    [
        [Scan(attributes='polarity="+"'), Scan(attributes='polarity="-"', records=other_ions)],
        [Scan(), Scan(attributes='scanType="calibration"', records=other_ions)],
        [Scan(attributes='msInstrumentID="2"'), Scan(attributes='msInstrumentID="1"', records=in_ion_trap)],
        [Scan(attributes='filterLine="FTMS + c"'), Scan(attributes='filterLine="ITMS + c"', records=in_ion_trap)],
        [Scan(attributes='startMz="200" endMz="1800"'), Scan([(600, 800)], attributes='startMz="600" endMz="800"')],
    ],
)
def test_mzxml_says_the_same_in_its_own_way(cycle, tmp_path):
    odd = it.read_map(runs.write_mzxml_run(tmp_path / "odd.mzXML", cycle, MZXML_ANALYSERS))
    plain = it.read_map(runs.write_mzxml_run(tmp_path / "plain.mzXML", [Scan()]))
    for name in ("rt_seconds", "n_peaks", "mz", "intensity"):
        np.testing.assert_array_equal(odd[name], plain[name])


def areas(tmp_path, cycle, **options):
    path = runs.write_mzml_run(tmp_path / "run.mzML", cycle, **options)
    it.run(path, ids=runs.write_psms(tmp_path / "psms.tsv", "run"), out=tmp_path / "out")
    return it.open_evidence(tmp_path / "out").area.values[0]


def test_boxes_that_see_what_the_full_scan_misses_are_the_only_source(tmp_path):
    def insensitive(mz, intensity):
        return mz[intensity > 3e4], intensity[intensity > 3e4]

    np.testing.assert_allclose(areas(tmp_path, [Scan(records=insensitive), *map(Scan, BOXES)]), AREA, rtol=0.03)


@pytest.mark.parametrize("change_seconds", [30, 58])
@pytest.mark.parametrize("widens", [True, False])
def test_no_scan_is_lost_beside_a_change_of_range(tmp_path, change_seconds, widens):
    def with_solvent(mz, intensity):
        return np.r_[371.1, mz], np.r_[500, intensity]

    def cycle(seconds):
        return [Scan([(200, 1800 if (seconds > change_seconds) == widens else 500)], records=with_solvent)]

    assert it.read_map(runs.write_mzml_run(tmp_path / "run.mzML", cycle)).sizes["scan"] == 80


@pytest.mark.parametrize("n_seeing", [1, 3])
def test_scans_that_take_turns_without_saying_so_are_warned_of(tmp_path, cli, n_seeing):
    odd = runs.write_mzml_run(tmp_path / "odd.mzML", [*[Scan()] * n_seeing, Scan(records=other_ions)])
    plain = runs.write_mzml_run(tmp_path / "plain.mzML", [Scan()])
    psms = runs.write_psms(tmp_path / "psms.tsv", "plain", "odd")
    assert "MS1 scans of 'odd' take turns" in cli("run", plain, odd, "--ids", psms, "--out", tmp_path / "out")
    assert "take turns" in cli("info", odd)
    assert "take turns" not in cli("info", plain)


def test_voltages_are_read_from_filter_strings_that_alternate(tmp_path):
    cycle = [Scan(filter_string=f"FTMS + c NSI cv={volts:.2f} Full ms") for volts in (-45, -65)]
    assert it.read_map(runs.write_mzml_run(tmp_path / "run.mzML", cycle)).faims_volts.values[:3].tolist() == [
        -45,
        -65,
        -45,
    ]


def test_a_scan_with_a_lone_peak_amid_rich_ones_has_failed(tmp_path):
    def rich(mz, intensity):
        return np.r_[np.linspace(200, 300, 150), mz], np.r_[np.full(150, 100.0), intensity]

    cycle = [Scan(records=rich), Scan(records=lambda *_: (np.array([445.12]), np.array([900.0]))), Scan(records=rich)]
    np.testing.assert_allclose(areas(tmp_path, cycle), AREA, rtol=0.03)


def test_boxes_add_points_between_full_scans_that_are_far_apart(tmp_path):
    found = areas(tmp_path, [Scan(), *map(Scan, BOXES)], cycle_seconds=5)
    assert it.read_map(tmp_path / "run.mzML").sizes["scan"] == 2 * runs.RUN_SECONDS / 5
    np.testing.assert_allclose(found, AREA, rtol=0.06)


def test_a_scan_does_not_stand_for_a_long_stretch_in_the_other_polarity(tmp_path):
    def cycle(seconds):
        return [Scan(params=NEGATIVE, records=other_ions)] if 40 < seconds < 80 else [Scan()]

    assert np.nanmax(areas(tmp_path, cycle)) == pytest.approx(AREA, rel=0.03)


def test_a_long_failure_of_the_spray_is_set_aside_and_a_quiet_stretch_is_not(tmp_path):
    def with_noise(mz, intensity):
        return np.r_[np.linspace(201, 390, 100), mz], np.r_[np.full(100, 50.0), intensity]

    def failing(scan):
        return lambda seconds: [Scan(records=nothing) if 40 < seconds < 70 else scan]

    rich = it.read_map(runs.write_mzml_run(tmp_path / "rich.mzML", failing(Scan(records=with_noise))))
    assert (rich.attrs["empty_scans"], rich.sizes["scan"]) == (20, 60)
    assert it.read_map(runs.write_mzml_run(tmp_path / "quiet.mzML", failing(Scan()))).sizes["scan"] == 80


def test_a_window_that_is_only_the_range_of_the_scans_own_peaks_is_no_segment(tmp_path):
    def cycle(seconds):
        mz = next(peaks for _, time, peaks, _ in runs.recorded([Scan()]) if time == seconds)
        return [Scan([(mz[0] - 1e-6, mz[-1] + 1e-6)] if mz.size else runs.FULL)]

    lcms = it.read_map(runs.write_mzml_run(tmp_path / "odd.mzML", cycle))
    np.testing.assert_array_equal(lcms.mz, it.read_map(runs.write_mzml_run(tmp_path / "plain.mzML", [Scan()])).mz)
    assert "stitched_scans" not in lcms.attrs


def test_each_faims_voltage_is_stitched_by_itself(tmp_path):
    def at(volts, scan):
        return scan._replace(params=param("MS:1001581", "FAIMS compensation voltage", volts))

    cycle = [at(volts, scan) for scan in (LOW, MIDDLE, HIGH) for volts in (-45, -65)]
    lcms = it.read_map(runs.write_mzml_run(tmp_path / "run.mzML", cycle))
    assert lcms.faims_volts.values.tolist() == [-45, -65] * 80
    targets = {"mz": runs.MZ[:, 0], "charge": 2, "rt_seconds": runs.APEX_SECONDS}
    assert (it.extract_xics(lcms.isel(scan=lcms.faims_volts == -65), targets, window_seconds=6).fillna(1) > 0).all()


def test_a_run_without_positive_scans_is_refused(tmp_path, refused):
    path = runs.write_mzml_run(tmp_path / "run.mzML", [Scan(params=NEGATIVE)])
    message = refused("run", path, "--ids", runs.write_psms(tmp_path / "psms.tsv", "run"), "--out", tmp_path / "out")
    assert f"{path}: the run has no positive MS1 scan, only 80 scans in negative mode" in message


def test_a_boxcar_cohort_keeps_the_plain_cohorts_transfers(tmp_path):
    settings = SimulationSettings(peptides=500, replicates=2)
    cells = scan_methods.record_and_quantify(tmp_path, settings, ["plain", "BoxCar"])
    figures = scan_methods.beside_plain(cells["BoxCar"], cells["plain"])
    assert figures["n_transfers"] > 100
    assert figures["transfer_ratio"] >= 0.95
    assert figures["area_ratio"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("vendor/thermo/small", {"centroided_scans": 7, "other_analyser_scans": 7}),
        ("vendor/thermo/sliced-raw", {"centroided_scans": 10, "profiles_labelled_as_centroids": 10}),
        ("runs/labelled/dimethyl_0_8", {"centroided_scans": 20}),
        ("runs/low-input/K13_02ng_1min_frac1", {"centroided_scans": 0}),
        ("runs/unusual/param_groups", {"centroided_scans": 0}),
    ],
)
def test_public_runs_lose_only_the_scans_that_they_should(name, attrs, public_data):
    assert it.read_map(public_data / f"{name}.mzML.gz").attrs == {"run": name.rpartition("/")[2], **attrs}
