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

// `work` is (target, 2, point). `scans` is (3, target): apex, first and last. `measures` is (4, target): apex
// time, width, area and m/z error. These two and `isotope_areas` come filled with what "no peak" is.
KERNEL measure_peaks(const float* __restrict__ intensity, const float* __restrict__ moment,
                     const i64* __restrict__ first_scan, const i64* __restrict__ n_scans,
                     const double* __restrict__ rt_seconds, const double* __restrict__ scan_seconds,
                     const double* __restrict__ envelope, const i64* __restrict__ strongest,
                     const double* __restrict__ expected_seconds, const double* __restrict__ reach_seconds,
                     const double* __restrict__ smoothing, i64 n_targets, i64 n_isotopes, i64 n_points, i64 n_taps,
                     i64 max_points, double valley, double cutoff, double excess, double* work,
                     i64* __restrict__ scans, double* __restrict__ measures, double* __restrict__ isotope_areas) {
  const int lane = Warp::rank();
  for (i64 target = Warp::in_grid(); target < n_targets; target += Warp::per_grid()) {
    const int count = (int)n_scans[target], top = (int)strongest[target];
    const i64 offset = first_scan[target], cells = target * n_isotopes * n_points;
    const double *times = rt_seconds + offset, *seconds = scan_seconds + offset;
    double *fit = work + 2 * target * n_points, *shape = fit + n_points;

    for (int point = lane; point < count; point += WARP) {
      fit[point] = fit_envelope(intensity + cells + point, n_points, envelope + target * n_isotopes, (int)n_isotopes,
                                top, excess);
    }
    Warp::sync();
    double own_score = 0;
    int apex = count;
    for (int point = lane; point < count; point += WARP) {
      shape[point] = smoothed(fit, count, point, smoothing, (int)n_taps);
      const double distance = (times[point] - expected_seconds[target]) / reach_seconds[target];
      const double nearness = Most()(1 - distance * distance, 0.0), score = shape[point] * (nearness * nearness);
      if (score > own_score) own_score = score, apex = point;
    }
    Warp::sync();
    const double best_score = Warp::reduce(own_score, Most());
    apex = Warp::reduce(own_score == best_score ? apex : count, Least());
    if (apex == count) continue;

    int first, last;
    while (true) {
      first = walk(shape, apex, -1, (int)Least()((i64)apex, max_points), valley, cutoff);
      last = walk(shape, apex, +1, (int)Least()((i64)count - 1 - apex, max_points), valley, cutoff);
      const int higher = shape[last] > shape[first] ? last : first;
      if (!(shape[higher] > shape[apex])) break;
      apex = higher;
    }

    const auto integrate = [&](auto trace) {
      double sum = 0;
      for (int point = first + lane; point <= last; point += WARP) sum += trace(point) * seconds[point];
      return Warp::reduce(sum, Sum());
    };
    const double area = integrate([&](int point) { return fit[point]; });
    if (!(area > 0)) continue;
    const double width = integrate([&](int point) { return shape[point] >= shape[apex] / 2 ? 1.0 : 0.0; });
    double error = integrate([&](int point) { return moment[cells + top * n_points + point]; });
    for (int isotope = 0; isotope < n_isotopes; ++isotope) {
      const double total = integrate([&](int point) { return intensity[cells + isotope * n_points + point]; });
      if (isotope == top) error /= total;
      if (lane == 0) isotope_areas[target * n_isotopes + isotope] = total;
    }
    if (lane == 0) {
      double time = times[apex];
      if (first < apex && apex < last) {
        const double before = shape[apex - 1], after = shape[apex + 1], bend = before - 2 * shape[apex] + after;
        if (bend < 0) time += (before - after) / (4 * bend) * (times[apex + 1] - times[apex - 1]);
      }
      scans[target] = offset + apex, scans[n_targets + target] = offset + first;
      scans[2 * n_targets + target] = offset + last;
      measures[target] = time, measures[n_targets + target] = width;
      measures[2 * n_targets + target] = area, measures[3 * n_targets + target] = error;
    }
  }
}
