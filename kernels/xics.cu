// XIC extraction. One thread per target, isotope and point searches its scan and sums its own window, so
// writes coalesce and no sum needs an atomic. A run's m/z values are a few MB, which the L2 cache holds.

KERNEL extract_xics(const float* __restrict__ peak_mz, const float* __restrict__ peak_intensity,
                    const i64* __restrict__ scan_offsets, const float* __restrict__ peak_mobility,
                    const double* __restrict__ mz, const double* __restrict__ half_width,
                    const double* __restrict__ mobility, const i64* __restrict__ first_scan,
                    const i64* __restrict__ n_scans, i64 n_targets, i64 n_isotopes, i64 n_points, i64 with_moment,
                    i64 with_mobility, float* __restrict__ intensity, float* __restrict__ moment) {
  for (i64 cell = grid_thread(); cell < n_targets * n_isotopes * n_points; cell += grid_threads()) {
    const i64 window = cell / n_points, point = cell % n_points, target = window / n_isotopes;
    double sum = not_a_number(), weighted = not_a_number();
    if (point < n_scans[target]) {
      const double centre = mz[window], low = centre - half_width[window], high = centre + half_width[window];
      const i64 scan = first_scan[target] + point, end = scan_offsets[scan + 1];
      i64 peak = scan_offsets[scan];
      for (i64 size = end - peak; size;) {
        const i64 half = size / 2;
        const bool below = peak_mz[peak + half] < low;
        peak += below ? half + 1 : 0;
        size = below ? size - half - 1 : half;
      }
      for (sum = weighted = 0; peak < end && peak_mz[peak] <= high; ++peak) {
        if (with_mobility &&
            !(mobility[2 * target] <= peak_mobility[peak] && peak_mobility[peak] <= mobility[2 * target + 1]))
          continue;
        sum += peak_intensity[peak];
        weighted += peak_intensity[peak] * (peak_mz[peak] - centre);
      }
    }
    intensity[cell] = (float)sum;
    if (with_moment) moment[cell] = (float)weighted;
  }
}
