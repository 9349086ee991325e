// From a run's index to one row for each peak, as `backends/seeking.py` defines it. XICs last only in a warp's scratch.

constexpr int MOST_MOVES = 3;
constexpr double REACH_AT_APEX = 1e-3;
// A candidate's row is its peak's, and then these.
constexpr int TARGET = 0, N_SCANS = 1, N_PAIRS = 2, COELUTION = 3, SECOND_ERROR = 4, CANDIDATE_COLUMNS = 5;

DEVICE int nearest_scan(const double* rt_seconds, int n_scans, double seconds) {
  int low = 0, high = n_scans - 1;
  while (low < high) {
    const int middle = (low + high) / 2;
    if ((rt_seconds[middle + 1] + rt_seconds[middle]) / 2 >= seconds) high = middle;
    else low = middle + 1;
  }
  return low;
}

DEVICE int distance_between(int a, int b) { return a > b ? a - b : b - a; }

// One warp per start. A target has one at each of the `places`, which are shares of its window from its time.
// Each warp of the grid has (isotope + 1, point) of `xics` and (2, point) of `work`, for a wide window.
KERNEL follow_peaks(INDEX_PARAMETERS, const double* __restrict__ rt_seconds, const double* __restrict__ scan_seconds,
                    i64 n_run_scans, const double* __restrict__ mz, const double* __restrict__ mobility,
                    const double* __restrict__ envelope, const double* __restrict__ seconds,
                    const double* __restrict__ window_seconds, const double* __restrict__ places, i64 n_targets,
                    i64 n_isotopes, i64 n_places, i64 with_mobility, double relative_width, double reach_seconds,
                    RULE_PARAMETERS, i64 narrow, i64 wide, i64 slack, i64 most_extent, float* xics, double* work,
                    double* __restrict__ peaks) {
  const int stride = (int)(2 * wide + 1);
  float* own_xics = xics + Warp::in_grid() * (n_isotopes + 1) * stride;
  double* own_work = work + Warp::in_grid() * 2 * stride;
  for (i64 start = Warp::in_grid(); start < n_targets * n_places; start += Warp::per_grid()) {
    const i64 target = start / n_places;
    const double* shares = envelope + target * n_isotopes;
    float* moment = own_xics + n_isotopes * stride;
    Xics traced{own_xics, moment, shares, stride, (int)n_isotopes, strongest_isotope(shares, (int)n_isotopes), 0, 0};
    double expected = seconds[target] + window_seconds[target] * places[start % n_places];
    int centre = nearest_scan(rt_seconds, (int)n_run_scans, expected);
    int n_moves = 0;
    bool is_wide = false;
    Borders borders;
    double area;
    while (true) {
      const int half = (int)(is_wide ? wide : narrow);
      const int middle = n_moves ? nearest_scan(rt_seconds, (int)n_run_scans, expected) : centre;
      traced.first_scan = Most()(middle - half, 0);
      traced.count = Least()(middle + half + 1, (int)n_run_scans) - traced.first_scan;
      Warp::sync();  // all are done with the earlier XICs
      for (int isotope = 0; isotope < n_isotopes; ++isotope) {
        const double centre_mz = mz[target * n_isotopes + isotope];
        const Window window{centre_mz, centre_mz * relative_width, with_mobility ? mobility + 2 * target : nullptr};
        trace(INDEX, window, traced.first_scan, traced.count, own_xics + isotope * stride,
              isotope == traced.top ? moment : nullptr);
      }
      Warp::sync();  // the XICs are whole
      borders = find_borders(traced, rt_seconds, expected, n_moves ? REACH_AT_APEX : reach_seconds, RULE, own_work);
      area = area_within(borders, scan_seconds + traced.first_scan, own_work);
      if (!(area > 0)) break;

      const int apex = traced.first_scan + borders.apex;
      const int extent = Most()(centre - traced.first_scan - borders.first, traced.first_scan + borders.last - centre);
      if (is_wide || extent <= most_extent) {
        if (n_moves == MOST_MOVES || distance_between(apex, centre) <= slack) break;
        ++n_moves, centre = apex, expected = rt_seconds[apex];
      }
      is_wide = true;
    }
    write_peak(traced, borders, area, rt_seconds, scan_seconds, own_work, peaks + start * (PEAK_COLUMNS + n_isotopes));
  }
}

// One thread per start. Its peak is a candidate if it is in the window, and no earlier start has found it there.
KERNEL mark_candidates(const double* __restrict__ peaks, const double* __restrict__ seconds,
                       const double* __restrict__ window_seconds, i64 n_targets, i64 n_isotopes, i64 n_places,
                       int* __restrict__ is_candidate) {
  for (i64 start = grid_thread(); start < n_targets * n_places; start += grid_threads()) {
    const i64 target = start / n_places, width = PEAK_COLUMNS + n_isotopes;
    const auto is_near = [&](i64 at) {
      const double error = peaks[at * width + APEX_SECONDS] - seconds[target];
      return -window_seconds[target] <= error && error <= window_seconds[target];
    };
    bool is_first = is_near(start);
    for (i64 earlier = target * n_places; earlier < start; ++earlier) {
      is_first &= !(is_near(earlier) && peaks[earlier * width + APEX_SCAN] == peaks[start * width + APEX_SCAN]);
    }
    is_candidate[start] = is_first;
  }
}

// One warp per candidate. Each warp of the grid has (3, 2 half + 1) of `xics`.
KERNEL describe_candidates(INDEX_PARAMETERS, i64 n_run_scans, const double* __restrict__ peaks,
                           const i64* __restrict__ starts, const double* __restrict__ pair_mz,
                           const double* __restrict__ mobility, i64 n_candidates, i64 n_isotopes, i64 n_places,
                           i64 with_mobility, double relative_width, i64 half, float* xics,
                           double* __restrict__ candidates) {
  const i64 stride = 2 * half + 1, peak_columns = PEAK_COLUMNS + n_isotopes;
  float *strongest = xics + Warp::in_grid() * 3 * stride, *second = strongest + stride, *moment = second + stride;
  for (i64 candidate = Warp::in_grid(); candidate < n_candidates; candidate += Warp::per_grid()) {
    const i64 target = starts[candidate] / n_places;
    const double* peak = peaks + starts[candidate] * peak_columns;
    const i64 apex = (i64)peak[APEX_SCAN], first_scan = Most()(apex - half, 0LL);
    const int count = (int)(Least()(apex + half + 1, n_run_scans) - first_scan);
    Warp::sync();  // all are done with the earlier pair
    for (int which = 0; which < 2; ++which) {
      const double centre_mz = pair_mz[2 * target + which];
      const Window window{centre_mz, centre_mz * relative_width, with_mobility ? mobility + 2 * target : nullptr};
      trace(INDEX, window, first_scan, count, which ? second : strongest, which ? moment : nullptr);
    }
    Warp::sync();

    const auto sum = [&](int first, int last, auto term) {
      double own = 0;
      for (int point = first + Warp::rank(); point <= last; point += WARP) own += term(point);
      return Warp::reduce(own, Sum());
    };
    const double mean = sum(0, count - 1, [&](int at) { return strongest[at]; }) / count;
    const double second_mean = sum(0, count - 1, [&](int at) { return second[at]; }) / count;
    const double products =
        sum(0, count - 1, [&](int at) { return (strongest[at] - mean) * (second[at] - second_mean); });
    const double squares = sum(0, count - 1, [&](int at) { return (strongest[at] - mean) * (strongest[at] - mean); });
    const double second_squares =
        sum(0, count - 1, [&](int at) { return (second[at] - second_mean) * (second[at] - second_mean); });
    const int first = (int)Most()((i64)peak[FIRST_SCAN] - first_scan, 0LL);
    const int last = (int)Least()((i64)peak[LAST_SCAN] - first_scan, count - 1LL);
    const double n_scans = sum(first, last, [&](int at) { return strongest[at] > 0; });
    const double n_pairs = sum(first, last, [&](int at) { return strongest[at] > 0 && second[at] > 0; });
    const double current = sum(first, last, [&](int at) { return second[at]; });
    const double second_moment = sum(first, last, [&](int at) { return moment[at]; });

    double* row = candidates + candidate * (peak_columns + CANDIDATE_COLUMNS);
    for (i64 column = Warp::rank(); column < peak_columns; column += WARP) row[column] = peak[column];
    if (Warp::rank() == 0) {
      const double norms = sqrt(squares * second_squares);
      row += peak_columns;
      row[TARGET] = (double)target, row[N_SCANS] = n_scans, row[N_PAIRS] = n_pairs;
      row[COELUTION] = norms > 0 ? products / norms : 0;
      row[SECOND_ERROR] = current > 0 ? second_moment / current : not_a_number();
    }
  }
}
