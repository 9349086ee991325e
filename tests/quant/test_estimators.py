"""Each estimator against its definition, written out for one protein."""

from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import iontrace as it
from benchmarks import accuracy
from benchmarks.cubes import SimulatedCube, simulated_cube
from iontrace.quant.estimators import farms, ican, ionstar, maxlfq
from iontrace.quant.study import peptide_names
from iontrace.schema import IonStatus
from tests.made_up import ion_table

NAN = np.nan


def cube_of(log2, ion=None, condition=None):
    """One protein, from log2 values by ion and sample."""
    cube = it.make_cube(2.0 ** np.array(log2).T, protein=["P"] * len(log2), ion=ion)
    return cube.assign_coords(condition=("sample", list(condition))) if condition else cube


def profile(cube, method, **options):
    return np.log2(it.quantify(cube, method=method, **options).intensity.values[:, 0].astype(float))


def test_sums_and_the_top_three(tmp_path):
    names = ["AAAAAAK/2", "AAAAAAK/3", "CCCCCCK/2", "DDDDDDK/2", "EEEEEEK/2"]
    cube = cube_of(np.log2([[4, 4], [4, NAN], [6, 6], [5, NAN], [1, 2]]), names)
    np.testing.assert_allclose(2 ** profile(cube, "sum"), [20, 12], rtol=1e-6)
    np.testing.assert_allclose(2 ** profile(cube, "top3"), [19 / 3, 5], rtol=1e-6)
    np.testing.assert_allclose(it.sum_peptides(cube).intensity, [[8, 6, 5, 1], [4, 6, NAN, 2]], rtol=1e-6)
    # Two peptides count: one is too short, one too long, and there is no cut before proline.
    (fasta := tmp_path / "f.fasta").write_text(f">sp|P|X_HUMAN\nMAAKPAAARGGK\n{'A' * 30}KCCCCCC\n")
    np.testing.assert_allclose(2 ** profile(cube, "ibaq", fasta=fasta), [10, 6], rtol=1e-6)
    with pytest.raises(it.InputError, match="Give --fasta"):
        it.quantify(cube, method="ibaq")


def test_a_peptide_is_an_ion_less_its_charge():
    with_charge = {
        "PEPTIDEK/2@-45V": "PEPTIDEK",
        "_PEPM[Oxidation (M)]IDEK_.3": "_PEPM[Oxidation (M)]IDEK_",
        "SAMPLEK2": "SAMPLEK",
        "SAMPLEK_2": "SAMPLEK",
        "SAMPmK 3+": "SAMPmK",
        "SAMPLER_z2": "SAMPLER",
    }
    without = ["ion1", "P12345_2", "ALBU_HUMAN_2", "SAMPLEM(UniMod:35)", "7"]
    assert peptide_names([*with_charge, *without]).to_list() == [*with_charge.values(), *without]


def test_median_polish_is_tukeys():
    log2 = np.log2(np.where((values := ion_table(9, [6], missing=0.15)[0].T.astype(float)) > 0, values, NAN))
    residual, by_ion, by_sample = log2.copy(), np.zeros(6), np.zeros(9)
    for _ in range(10):
        by_ion += (step := np.nanmedian(residual, axis=1))
        residual -= step[:, None]
        by_sample += (step := np.nanmedian(residual, axis=0))
        residual -= step
    np.testing.assert_allclose(profile(cube_of(log2), "median-polish"), by_sample + np.median(by_ion), atol=1e-5)


def test_maxlfq_solves_the_median_ratios_of_all_pairs():
    assert np.diff(profile(cube_of([[10, 12, NAN], [12, NAN, 10]]), "maxlfq")) == pytest.approx([2, -4])
    values = ion_table(14, [9], missing=0.4)[0].T.astype(float)
    log2, rows, ratios = np.log2(np.where(values > 0, values, NAN)), [], []
    for i, j in combinations(range(14), 2):
        if not np.isnan(difference := log2[:, i] - log2[:, j]).all():
            rows.append(np.eye(14)[i] - np.eye(14)[j]), ratios.append(np.nanmedian(difference))
    expected = 2 ** np.linalg.lstsq(rows, ratios)[0]
    np.testing.assert_allclose(
        2 ** profile(cube_of(log2), "maxlfq"), expected * values.sum() / expected.sum(), rtol=1e-5
    )


def test_maxlfq_solves_groups_that_share_no_ion_alone_and_flags_them(monkeypatch):
    found = it.quantify(cube_of([[1, 2, NAN, NAN], [NAN, NAN, 5, 3]]), method="maxlfq")
    np.testing.assert_allclose(found.intensity[:, 0], [2, 4, 32, 8], rtol=1e-6)
    assert found.n_sample_groups.item() == 2
    # A chain, which no few partners cover.
    monkeypatch.setattr(maxlfq, "MOST_SAMPLES", 5), monkeypatch.setattr(maxlfq, "PARTNERS", 2)
    true = np.random.default_rng(0).normal(20, 1, 30)
    chain = np.where(np.eye(29, 30) + np.eye(29, 30, 1), true + np.arange(29)[:, None] % 5, NAN)
    np.testing.assert_allclose(np.diff(profile(cube_of(chain), "maxlfq")), np.diff(true), atol=1e-4)


def test_grubbs_has_the_tabled_critical_values():
    """Two-sided at 0.05, the table gives 2.290 for ten values."""
    base = stats.norm.ppf(np.arange(1, 10) / 10)
    for last in np.linspace(2, 5, 31):
        values = np.r_[base, last]
        is_out = ican.grubbs(values, np.zeros(10, int), 0.05)
        assert is_out.tolist() == [False] * 9 + [stats.zscore(values, ddof=1)[-1] > 2.290]


def plain_pcout(x):
    def scaled(values):
        return (values - np.median(values, axis=0)) / (1.4826 * stats.median_abs_deviation(values))

    def biweight(d, low, high):
        return np.where(d < low, 1, np.where(d > high, 0, (1 - ((d - low) / (high - low)) ** 2) ** 2))

    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scaled(x).T)))
    p = 1 + np.argmax(np.cumsum(variances[::-1]) / variances.sum() > 0.7)
    z, chi = scaled(scaled(x) @ axes[:, ::-1][:, :p]), stats.chi(p).ppf
    d1, d2 = (d * chi(0.5) / np.median(d) for d in np.linalg.norm([z * abs((z**4).mean(axis=0) - 3), z], axis=2))
    w1 = biweight(d1, np.quantile(d1, 1 / 3), np.median(d1) + 2.5 * 1.4826 * stats.median_abs_deviation(d1))
    return (w1 + 0.25) * (biweight(d2, chi(0.25), chi(0.99)) + 0.25) / 1.25**2 <= 0.25


@pytest.mark.parametrize("shape", [(5, 1), (8, 3), (30, 4)])
def test_pcout_follows_the_stated_rule(shape):
    stack = np.random.default_rng(0).standard_t(3, (20, *shape))
    np.testing.assert_array_equal(ionstar.pcout(stack), [plain_pcout(own) for own in stack])


def test_farms_follows_the_stated_rule():
    rng = np.random.default_rng(0)
    covariance = np.corrcoef(rng.normal(0, 1, 12) * rng.random((7, 1)) * 4 + rng.normal(0, 1, (7, 12))).clip(0)
    loading, noise, alpha = np.sqrt(0.75 * np.diag(covariance)), 0.25 * np.diag(covariance), 3.5
    for _ in range(3000):
        eta = loading / noise / (1 + loading @ (loading / noise))
        zeta = covariance @ eta
        moment = 1 - eta @ loading + eta @ zeta
        loading = zeta / (moment + alpha * noise)
        noise = np.diag(covariance) - zeta * loading - alpha * noise * loading**2
    weight, ratio = farms.factor_analysis(covariance[None])
    np.testing.assert_allclose(weight[0], loading / loading.max(), rtol=1e-5)
    np.testing.assert_allclose(ratio, moment * (loading**2 / noise).sum(), rtol=1e-5)


@pytest.mark.parametrize("method", ["ican", "ionstar", "farms"])
def test_a_planted_wrong_peptide_is_removed_wherever_it_stands(method):
    rng, change = np.random.default_rng(0), np.repeat([0, 1.5, -1], 3)
    log2 = rng.normal(22, 1, (8, 1)) + change + rng.normal(0, 0.1, (8, 9))
    log2[0] = 25 - change
    outcomes = []
    for order in (np.arange(8), rng.permutation(8), np.arange(8)[::-1]):
        names = [f"{letter * 6}K/2" for letter in np.array(list("ACDEFGHI"))[order]]
        found = it.quantify(cube_of(log2, names, "aaabbbccc"), method=method, with_ions=True)
        outcomes.append((found.ion_status.sel(ion=names).values, found.intensity.values[:, 0]))
    assert outcomes[0][0][0] in (IonStatus.OUTLYING_PEPTIDE, IonStatus.LOW_WEIGHT)
    assert np.std(np.log2(outcomes[0][1]) - change) < 0.1
    for status, intensity in outcomes[1:]:
        np.testing.assert_array_equal(status, outcomes[0][0])
        np.testing.assert_allclose(intensity, outcomes[0][1], rtol=1e-6)


def test_ican_drops_shared_ions_and_fills_gaps_with_1000():
    cube = it.make_cube([[5e4, 7e4, 2e4], [5e4, 7e4, 0]], protein=["A", "B", "B"], ion=["SHAREDK/2", "SHAREDK/2", "x"])
    cube = xr.concat([cube, it.make_cube([[1e4], [3e4]], protein=["B"], ion=["y"])], "ion")
    found = it.quantify(cube.assign_coords(condition=("sample", ["a", "b"])), method="ican")
    np.testing.assert_allclose(found.intensity, [[NAN, 3e4], [NAN, 3.1e4]], rtol=1e-6)
    assert found.n_ions.values.tolist() == [[0, 2], [0, 1]]
    with pytest.raises(it.InputError, match="Give a --design"):
        it.quantify(cube, method="ican")


def test_weighted_is_nearer_the_truth_and_its_standard_errors_hold():
    cube, truth = it.normalize(simulated_cube(100, 4000)), SimulatedCube(100, 4000)
    errors = {}
    for method in ("directlfq", "weighted"):
        found = it.quantify(cube, method=method)
        error = np.log2(found.intensity) - np.array([truth.log2_proteins(at) for at in range(100)])
        error -= error.median("sample")
        errors[method] = error - error.median("protein")
    assert abs(errors["weighted"]).median() < 0.92 * abs(errors["directlfq"]).median()
    assert 0.92 < (abs(errors["weighted"]) < 1.96 * found.log2_error).sum() / found.log2_error.count() < 0.98


def test_weighted_does_not_see_the_design_or_the_unit():
    cube = simulated_cube(12, 2000)
    plain = it.quantify(cube, method="weighted").intensity
    told = it.quantify(cube.assign_coords(condition=("sample", list("ab") * 6)), method="weighted").intensity
    np.testing.assert_array_equal(told, plain)
    np.testing.assert_allclose(it.quantify(cube * 1024, method="weighted").intensity, plain * 1024, rtol=1e-3)


@pytest.mark.parametrize("method", accuracy.ESTIMATORS[1:])
@pytest.mark.parametrize(
    "log2", [[[10]], [[10], [12]], [[10, 11, 12]], [[10, 11], [12, 13], [9, 10]], [[NAN, NAN], [3, 3]]]
)
def test_exact_and_tiny_input_gives_exact_ratios(method, log2):
    if len(log2[0]) > 1 or method not in ("ican", "ionstar"):
        found = profile(cube_of(log2, condition="abc"[: len(log2[0])]), method)
        np.testing.assert_allclose(found - found[0], np.array(log2[-1]) - log2[-1][0], atol=1e-4)


@pytest.mark.parametrize("table", accuracy.SPIKES)
def test_weighted_beats_directlfq_and_maxlfq_on_the_public_spike_ins(table, public_data):
    cube = accuracy.spiked_cube(public_data, table)
    proteins = [it.quantify(cube, method=method) for method in ("weighted", "directlfq", "maxlfq")]
    ours, direct, by_pairs = (accuracy.score(own, table) for own in proteins)
    assert direct["error"] == pytest.approx({"ionstar": 0.0857, "ramus": 0.1176}[table], abs=1e-4)
    assert ours["error"] < min(0.92 * direct["error"], by_pairs["error"])
    assert ours["spread"] < 0.92 * direct["spread"]
    assert ours["ratios"] >= direct["ratios"]
    assert abs(ours["slope"] - direct["slope"]) < 0.03 or abs(ours["slope"] - 1) < abs(direct["slope"] - 1)
    if table == "ionstar":
        assert accuracy.discoveries(proteins[0])["found at 5% false"] >= 460
