import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iontrace.backends import get_backend
from tests import literal_directlfq as literal

LENGTHS = [1, 2, 31, 32, 33, 129, 511, 512, 2049, 70_001]


def traces_of(n, length, missing=0.3, ties=False, seed=0):
    rng = np.random.default_rng([seed, n, length])
    values = rng.normal(20, 1, length) + rng.normal(0, 2, (n, 1)) + rng.normal(0, 0.4, (n, length))
    values = np.round(values) if ties else values
    return np.where(rng.random(values.shape) < missing, np.nan, values)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("transposed", [False, True])
def test_log2_traces_are_exact_to_double_precision(kernels, length, transposed):
    rng = np.random.default_rng(length)
    raw = np.exp2(rng.uniform(-100, 100, (5, length + 3))).astype(np.float32)
    raw[rng.random(raw.shape) < 0.3] = np.nan
    raw[3], raw[4, :4] = np.nan, [0, -1, np.inf, 1e-44]
    shift = rng.normal(0, 1, length)
    stored = kernels.xp.asarray(raw.T.copy() if transposed else raw)
    traces = kernels.log2_traces(stored[:length].T if transposed else stored[:, :length], shift)

    raw[4, :4] = np.nan
    expected = np.log2(raw[:, :length].astype(float)) + shift
    np.testing.assert_allclose(kernels.to_host(traces.values), expected, rtol=0, atol=1e-13)
    np.testing.assert_array_equal(traces.n_values, (~np.isnan(expected)).sum(axis=1))
    np.testing.assert_allclose(traces.log2_sum, np.nansum(expected, axis=1), rtol=1e-12, atol=1e-8)
    np.testing.assert_allclose(traces.linear_sum, np.nansum(2**expected, axis=1), rtol=1e-12)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("ties", [False, True])
def test_a_shift_is_the_exact_median_of_the_difference(kernels, length, ties):
    traces, references = traces_of(6, length, ties=ties), traces_of(2, length, ties=ties)
    traces[1], traces[2, 3:] = np.nan, np.nan
    traces[3] = references[1] - 2.5
    rows, groups = np.array([5, 1, 2, 3, 0, 5]), np.array([0, 0, 1, 1, 1, 1])
    shifts = kernels.shift_to_reference(kernels.xp.asarray(traces), rows, kernels.xp.asarray(references), groups)
    np.testing.assert_array_equal(shifts, [literal.median(d) for d in references[groups] - traces[rows]])


@pytest.mark.parametrize("period", [3, 9, 11, 17, 21])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_median_is_exact_when_a_regular_sample_of_the_trace_misleads(kernels, period, sign):
    trace = np.random.default_rng(0).normal(size=(1, period**3 + 1))
    trace[0, ::period] += 50 * sign
    zero = np.zeros(1, int)
    shift = kernels.shift_to_reference(kernels.xp.asarray(trace), zero, kernels.xp.zeros(trace.shape), zero)
    assert shift[0] == np.median(-trace)


@pytest.mark.parametrize(("length", "sizes"), [(n, [3, 0, 1, 2, 10]) for n in LENGTHS] + [(40, range(0, 140, 3))])
def test_group_medians_match_numpy(kernels, length, sizes):
    rng = np.random.default_rng(length)
    traces, offsets = traces_of(20, length, ties=length % 2), np.r_[0, np.cumsum(sizes)]
    traces[0] = np.nan
    rows, shifts = rng.integers(0, 20, offsets[-1]), rng.integers(-3, 3, offsets[-1]).astype(float)
    shifts[-1] = np.nan
    medians, counts = map(kernels.to_host, kernels.group_medians(kernels.xp.asarray(traces), rows, offsets, shifts))
    for group, shifted in enumerate(np.split(traces[rows] + shifts[:, None], offsets[1:-1])):
        masked = np.ma.masked_invalid(np.vstack([shifted, np.full(length, np.nan)]))
        np.testing.assert_array_equal(medians[group], np.ma.median(masked, axis=0).filled(np.nan))
        np.testing.assert_array_equal(counts[group], masked.count(axis=0))


@pytest.mark.parametrize("length", [1, 33, 700])
def test_values_are_counted_in_groups(kernels, length):
    traces, rows, offsets = traces_of(9, length), np.array([8, 0, 3, 3, 5]), np.array([0, 0, 1, 5])
    counts = kernels.to_host(kernels.count_in_groups(kernels.to_device(traces), rows, offsets))
    np.testing.assert_array_equal(counts, [(~np.isnan(traces[of])).sum(axis=0) for of in np.split(rows, offsets[1:-1])])


def assert_links_as_stated(kernels, traces, sizes):
    rows, offsets = np.arange(len(traces))[::-1], np.r_[0, np.cumsum(sizes)].astype(int)
    shifts = kernels.link_traces(kernels.xp.asarray(traces), rows, offsets)
    expected = [literal.link(group) for group in np.split(traces[rows], offsets[1:-1])]
    np.testing.assert_allclose(shifts, np.concatenate(expected), atol=1e-10)


@given(
    sizes=st.lists(st.integers(0, 11), min_size=1, max_size=3),
    length=st.integers(1, 40),
    missing=st.sampled_from([0, 0.3, 0.7, 0.9, 1]),
    seed=st.integers(0, 1000),
)
def test_linking_follows_the_stated_rules(kernels, sizes, length, missing, seed):
    assert_links_as_stated(kernels, traces_of(sum(sizes), length, missing, seed=seed), sizes)


@pytest.mark.parametrize(("size", "length"), [(4, n) for n in LENGTHS] + [(50, 70)])
def test_linking_at_awkward_sizes(kernels, size, length):
    assert_links_as_stated(kernels, traces_of(size, length), [size])


def test_identical_traces_tie_towards_the_first(kernels):
    traces = traces_of(1, 20) + np.array([[0.0], [1], [3], [-2]])
    shifts = kernels.link_traces(kernels.xp.asarray(traces), np.arange(4), np.array([0, 4]))
    np.testing.assert_allclose(shifts, [0, -1, -3, 2], atol=1e-12)


def test_nothing_in_gives_nothing_out(kernels):
    none, no_groups = np.empty(0, int), np.zeros(1, int)
    traces = kernels.log2_traces(kernels.xp.empty((0, 7), np.float32), np.zeros(7)).values
    assert traces.shape == (0, 7)
    assert kernels.link_traces(traces, none, no_groups).shape == (0,)
    assert kernels.shift_to_reference(traces, none, traces, none).shape == (0,)
    assert kernels.group_medians(traces, none, no_groups, np.empty(0))[0].shape == (0, 7)


def long_traces(kind, seed):
    """Eleven traces at very different levels, and a length that no strip divides."""
    rng = np.random.default_rng(seed)
    length = 5000 + seed
    log2 = rng.normal(20, 4, (11, 1)) + rng.normal(0, 0.7, length)
    log2 += rng.normal(0, 0.3, log2.shape) * (kind != "proportional")
    intensity = np.exp2(log2 + {"huge": 90, "tiny": -130}.get(kind, 0)).astype(np.float32)
    # Sparse traces overlap in a single position, which makes ties of zero variance.
    intensity[rng.random(log2.shape) < (0.985 if kind == "sparse" else 0.3)] = np.nan
    intensity[7] = np.nan
    return intensity, rng.normal(0, 1, length)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow("thread", "address")
@pytest.mark.parametrize("kind", ["noisy", "sparse", "proportional", "huge", "tiny"])
def test_coarse_traces_give_what_the_definition_does(tuned_kernels, kind, seed):
    intensity, shift = long_traces(kind, seed)
    intensity = np.asfortranarray(intensity) if seed == 1 else intensity
    rows, offsets, others = np.array([3, 0, 1, 2, 4, 5, 6, 8, 7, 9]), np.array([0, 1, 1, 7, 10]), np.array([10, 7, 0])
    outcomes = []
    for backend in (get_backend("numpy"), tuned_kernels):
        traces = backend.log2_traces(intensity, shift, coarse=True)
        shifts = backend.link_traces(traces.values, rows, offsets)
        medians, counts = backend.group_medians(traces.values, rows, offsets, np.nan_to_num(shifts))
        moved = backend.shift_to_reference(traces.values, others, medians, np.array([2, 2, 3]))
        medians, counts = backend.fetch(medians, counts)
        means = traces.log2_sum / np.maximum(traces.n_values, 1)
        outcomes.append([shifts, medians, counts, moved, traces.n_values, means, np.log2(traces.linear_sum + 1e-300)])
    assert traces.values.values.dtype == np.float32
    for expected, found in zip(*outcomes, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1.5e-6)


@pytest.mark.slow("thread", "address")
def test_large_groups_of_coarse_traces_have_the_medians_of_the_definition(tuned_kernels):
    intensity, shift = long_traces("noisy", 0)
    rows, offsets = np.arange(150) % 11, np.array([0, 20, 150])
    found, expected = (
        backend.group_medians(backend.log2_traces(intensity, shift, coarse=True).values, rows, offsets, np.cos(rows))
        for backend in (tuned_kernels, get_backend("numpy"))
    )
    np.testing.assert_allclose(tuned_kernels.fetch(*found), expected, rtol=0, atol=2e-6)


def test_powers_of_two_are_those_of_the_c_library():
    values = np.r_[np.random.default_rng(0).uniform(-1000, 1000, 5000), -0.5, 0, 0.5, 24, np.nan].reshape(7, -1)
    np.testing.assert_allclose(get_backend("numba").exp2(values), np.exp2(values), rtol=2e-14)
