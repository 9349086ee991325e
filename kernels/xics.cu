// XIC extraction from a run whose peaks are in blocks of 32 scans, each block in order of m/z.
//
// A warp takes one window in one block. Neighbouring lanes test neighbouring peaks, and each lane sums those of one
// scan, in order of m/z. So reads and writes coalesce, and no sum needs an atomic.

// Positive floats sort as their bits do. A bin is 1/1024 of an octave; the outer ones reach beyond 64 and 16,384.
constexpr int MZ_BINS = 8192;
constexpr int DROPPED_BITS = 13;
constexpr int LOWEST_MZ_BITS = 0x42800000;

DEVICE int mz_bin(double mz) {
  return Least()((Most()(__float_as_int((float)mz), LOWEST_MZ_BITS) - LOWEST_MZ_BITS) >> DROPPED_BITS, MZ_BINS - 1);
}

struct PeakIndex {
  const float *mz, *intensity, *mobility;
  const int* scan;
  // (block, bin): each bin's first peak, and then the number of peaks.
  const i64* bin_offsets;
};

struct Window {
  double centre, half_width;
  // The lowest and the highest ion mobility, or null for any.
  const double* mobility;
};

struct Current {
  float intensity, moment;
};

// Of this lane's scan of the block.
DEVICE Current sum_in_block(const PeakIndex& index, const Window& window, i64 block) {
  const double low = window.centre - window.half_width, high = window.centre + window.half_width;
  const i64* bins = index.bin_offsets + block * MZ_BINS;
  const i64 end = bins[mz_bin(high) + 1];
  double sum = 0, weighted = 0;
  for (i64 start = bins[mz_bin(low)]; start < end; start += WARP) {
    const i64 own = start + Warp::rank();
    bool is_inside = own < end && low <= index.mz[own] && index.mz[own] <= high;
    if (is_inside && window.mobility) {
      is_inside = window.mobility[0] <= index.mobility[own] && index.mobility[own] <= window.mobility[1];
    }
    for (unsigned inside = __ballot_sync(ALL_LANES, is_inside); inside; inside &= inside - 1) {
      const i64 peak = start + __ffs(inside) - 1;
      if (index.scan[peak] % WARP != Warp::rank()) continue;
      sum += index.intensity[peak];
      weighted += index.intensity[peak] * (index.mz[peak] - window.centre);
    }
  }
  return {(float)sum, (float)weighted};
}

// Fill `count` points from a scan on. `moment` may be null. The caller synchronises before it reads them.
DEVICE void trace(const PeakIndex& index, const Window& window, i64 first_scan, int count, float* intensity,
                  float* moment) {
  for (i64 block = first_scan / WARP; count && block * WARP < first_scan + count; ++block) {
    const Current current = sum_in_block(index, window, block);
    const i64 point = block * WARP + Warp::rank() - first_scan;
    if (point < 0 || point >= count) continue;
    intensity[point] = current.intensity;
    if (moment) moment[point] = current.moment;
  }
}

#define INDEX_PARAMETERS                                                                                               \
  const float* __restrict__ peak_mz, const float* __restrict__ peak_intensity,                                         \
      const float* __restrict__ peak_mobility, const int* __restrict__ peak_scan, const i64* __restrict__ bin_offsets
#define INDEX PeakIndex{peak_mz, peak_intensity, peak_mobility, peak_scan, bin_offsets}

// One warp per target and isotope. An array that is not wanted is empty.
KERNEL extract_xics(INDEX_PARAMETERS, const double* __restrict__ mz, const double* __restrict__ half_width,
                    const double* __restrict__ mobility, const i64* __restrict__ first_scan,
                    const i64* __restrict__ n_scans, i64 n_targets, i64 n_isotopes, i64 n_points, i64 with_moment,
                    i64 with_mobility, float* __restrict__ intensity, float* __restrict__ moment) {
  for (i64 row = Warp::in_grid(); row < n_targets * n_isotopes; row += Warp::per_grid()) {
    const i64 target = row / n_isotopes;
    const Window window{mz[row], half_width[row], with_mobility ? mobility + 2 * target : nullptr};
    float *currents = intensity + row * n_points, *moments = with_moment ? moment + row * n_points : nullptr;
    trace(INDEX, window, first_scan[target], (int)n_scans[target], currents, moments);
    for (i64 point = n_scans[target] + Warp::rank(); point < n_points; point += WARP) {
      currents[point] = (float)not_a_number();
      if (moments) moments[point] = (float)not_a_number();
    }
  }
}
