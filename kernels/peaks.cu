// Peak measurement. One warp per target, with its lanes along the points. The steps are listed in
// `Backend.measure_peaks`. Borders turn on comparisons of the smoothed trace, so it is computed in the
// order of the NumPy definition, and without fused multiply-adds.

// From the apex to the peak's border, or to the first point that is higher, 32 points at a time.
DEVICE int walk(const double* shape, int apex, int direction, int n_steps, double valley, double cutoff) {
  const int lane = Warp::rank();
  const double height = shape[apex];
  double carried_low = height;
  int carried_step = 0;
  for (int start = 1; start <= n_steps; start += WARP) {
    const int step = start + lane;
    const double value = step <= n_steps ? shape[apex + direction * step] : 0;
    double low = value;  // becomes the least value up to this step, and where it first occurs
    int low_step = step;
#pragma unroll
    for (int distance = 1; distance < WARP; distance *= 2) {
      const double earlier = __shfl_up_sync(ALL_LANES, low, distance);
      const int earlier_step = __shfl_up_sync(ALL_LANES, low_step, distance);
      if (earlier <= low) low = earlier, low_step = earlier_step;
    }
    if (carried_low <= low) low = carried_low, low_step = carried_step;

    const bool ends = value <= cutoff * height, past_valley = low < valley * Least()(value, height);
    const unsigned stopping = __ballot_sync(ALL_LANES, ends || past_valley || value > height);
    if (stopping) {
      const int border = ends ? step - 1 : past_valley ? low_step : step;
      return apex + direction * __shfl_sync(ALL_LANES, border, __ffs(stopping) - 1);
    }
    carried_low = __shfl_sync(ALL_LANES, low, WARP - 1), carried_step = __shfl_sync(ALL_LANES, low_step, WARP - 1);
  }
  return apex + direction * n_steps;
}

DEVICE double fit_envelope(const float* intensity, i64 n_points, const double* envelope, int n_isotopes, int top,
                           double excess) {
  const double ceiling = intensity[top * n_points] * (excess / envelope[top]);
  double fit = 0, norm = 0;
  for (int isotope = 0; isotope < n_isotopes; ++isotope) {
    const double share = envelope[isotope];
    fit += share * Least()((double)intensity[isotope * n_points], share * ceiling);
    norm += share * share;
  }
  return fit / norm;
}

DEVICE double smoothed(const double* fit, int count, int point, const double* weights, int n_taps) {
  double total = 0, covered = 0;
  for (int tap = 0; tap < n_taps; ++tap) {
    const int at = point + tap - n_taps / 2;
    if (at < 0 || at >= count) continue;
    const bool gap = fit[at] == 0 && at > 0 && at < count - 1 && fit[at - 1] > 0 && fit[at + 1] > 0;
    total += weights[tap] * (gap ? (fit[at - 1] + fit[at + 1]) / 2 : fit[at]);
    covered += weights[tap];
  }
  return total / covered;
}

// A peak is a row of float64, as in `Peaks`. The areas of its isotopes follow these.
constexpr int APEX_SCAN = 0, FIRST_SCAN = 1, LAST_SCAN = 2, APEX_SECONDS = 3, WIDTH = 4, AREA = 5, MZ_ERROR = 6;
constexpr int PEAK_COLUMNS = 7;

struct Rule {
  const double* smoothing;
  int n_taps, max_points;
  double valley, cutoff, excess;
};

#define RULE_PARAMETERS                                                                                                \
  const double* __restrict__ smoothing, i64 n_taps, i64 max_points, double valley, double cutoff, double excess
#define RULE Rule{smoothing, (int)n_taps, (int)max_points, valley, cutoff, excess}

// One target's. Its isotopes lie `stride` apart, and the moment is that of the strongest one, `top`.
struct Xics {
  const float *intensity, *moment;
  const double* envelope;
  int stride, n_isotopes, top;
  int first_scan, count;
};

// Points of the XICs. The apex is -1 without a peak.
struct Borders {
  int first, apex, last;
};

DEVICE int strongest_isotope(const double* envelope, int n_isotopes) {
  int top = 0;
  for (int isotope = 1; isotope < n_isotopes; ++isotope) top = envelope[isotope] > envelope[top] ? isotope : top;
  return top;
}

// Steps 1 to 4. `work` gets the fit, and a stride further on the smoothed fit.
DEVICE Borders find_borders(const Xics& xics, const double* rt_seconds, double expected_seconds, double reach_seconds,
                            const Rule& rule, double* work) {
  double *fit = work, *shape = work + xics.stride;
  for (int point = Warp::rank(); point < xics.count; point += WARP) {
    fit[point] =
        fit_envelope(xics.intensity + point, xics.stride, xics.envelope, xics.n_isotopes, xics.top, rule.excess);
  }
  Warp::sync();
  double own_score = 0;
  int apex = xics.count;
  for (int point = Warp::rank(); point < xics.count; point += WARP) {
    shape[point] = smoothed(fit, xics.count, point, rule.smoothing, rule.n_taps);
    const double distance = (rt_seconds[xics.first_scan + point] - expected_seconds) / reach_seconds;
    const double nearness = Most()(1 - distance * distance, 0.0), score = shape[point] * (nearness * nearness);
    if (score > own_score) own_score = score, apex = point;
  }
  Warp::sync();
  if (!__ballot_sync(ALL_LANES, own_score > 0)) return {-1, -1, -1};
  const double best_score = Warp::reduce(own_score, Most());
  apex = Warp::reduce(own_score == best_score ? apex : xics.count, Least());
  while (true) {
    const int first = walk(shape, apex, -1, Least()(apex, rule.max_points), rule.valley, rule.cutoff);
    const int last = walk(shape, apex, +1, Least()(xics.count - 1 - apex, rule.max_points), rule.valley, rule.cutoff);
    const int higher = shape[last] > shape[first] ? last : first;
    if (!(shape[higher] > shape[apex])) return {first, apex, last};
    apex = higher;
  }
}

template <class Trace> DEVICE double integrate(Trace trace, const Borders& borders, const double* seconds) {
  double sum = 0;
  for (int point = borders.first + Warp::rank(); point <= borders.last; point += WARP) {
    sum += trace(point) * seconds[point];
  }
  return Warp::reduce(sum, Sum());
}

// Step 5, for the area alone. A peak without one is none.
DEVICE double area_within(const Borders& borders, const double* seconds, const double* fit) {
  return borders.apex < 0 ? 0 : integrate([&](int point) { return fit[point]; }, borders, seconds);
}

DEVICE void write_peak(const Xics& xics, const Borders& borders, double area, const double* rt_seconds,
                       const double* scan_seconds, const double* work, double* row) {
  if (!(area > 0)) {
    for (int column = Warp::rank(); column < PEAK_COLUMNS + xics.n_isotopes; column += WARP) {
      row[column] = column <= LAST_SCAN ? -1 : not_a_number();
    }
    return;
  }
  const double *times = rt_seconds + xics.first_scan, *seconds = scan_seconds + xics.first_scan;
  const double* shape = work + xics.stride;
  const int apex = borders.apex;
  const double width =
      integrate([&](int point) { return shape[point] >= shape[apex] / 2 ? 1.0 : 0.0; }, borders, seconds);
  double error = integrate([&](int point) { return xics.moment[point]; }, borders, seconds);
  for (int isotope = 0; isotope < xics.n_isotopes; ++isotope) {
    const double total =
        integrate([&](int point) { return xics.intensity[isotope * xics.stride + point]; }, borders, seconds);
    if (isotope == xics.top) error /= total;
    if (Warp::rank() == 0) row[PEAK_COLUMNS + isotope] = total;
  }
  if (Warp::rank() == 0) {
    double time = times[apex];
    if (borders.first < apex && apex < borders.last) {
      const double before = shape[apex - 1], after = shape[apex + 1], bend = before - 2 * shape[apex] + after;
      if (bend < 0) time += (before - after) / (4 * bend) * (times[apex + 1] - times[apex - 1]);
    }
    row[APEX_SCAN] = xics.first_scan + apex;
    row[FIRST_SCAN] = xics.first_scan + borders.first, row[LAST_SCAN] = xics.first_scan + borders.last;
    row[APEX_SECONDS] = time, row[WIDTH] = width, row[AREA] = area, row[MZ_ERROR] = error;
  }
}

// For XICs that are there already. `work` is (target, 2, point).
KERNEL measure_peaks(const float* __restrict__ intensity, const float* __restrict__ moment,
                     const i64* __restrict__ first_scan, const i64* __restrict__ n_scans,
                     const double* __restrict__ rt_seconds, const double* __restrict__ scan_seconds,
                     const double* __restrict__ envelope, const double* __restrict__ expected_seconds,
                     const double* __restrict__ reach_seconds, RULE_PARAMETERS, i64 n_targets, i64 n_isotopes,
                     i64 n_points, double* work, double* __restrict__ peaks) {
  for (i64 target = Warp::in_grid(); target < n_targets; target += Warp::per_grid()) {
    const double* shares = envelope + target * n_isotopes;
    const int top = strongest_isotope(shares, (int)n_isotopes);
    const i64 cells = target * n_isotopes * n_points;
    Xics xics{intensity + cells, moment + cells + top * n_points, shares, (int)n_points, (int)n_isotopes, top, 0, 0};
    xics.first_scan = (int)first_scan[target], xics.count = (int)n_scans[target];
    double* own_work = work + 2 * target * n_points;
    const Borders borders =
        find_borders(xics, rt_seconds, expected_seconds[target], reach_seconds[target], RULE, own_work);
    const double area = area_within(borders, scan_seconds + xics.first_scan, own_work);
    write_peak(xics, borders, area, rt_seconds, scan_seconds, own_work, peaks + target * (PEAK_COLUMNS + n_isotopes));
  }
}
