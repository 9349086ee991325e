// Raw float32 intensities to log2 traces, and the sums over each trace.
//
// Each trace is kept less its origin. That is 0 in float64, and in float32 a whole number near the trace's own level.

DEVICE double log2_less(float intensity, double shift, double origin) {
  return log2((double)intensity) + shift - origin;
}

// The whole exponent is taken apart, so that the rest is small and keeps its precision.
DEVICE float log2_less(float intensity, float shift, float origin) {
  constexpr int ROOT_HALF_BITS = 0x3f3504f3;
  const int bits = __float_as_int(intensity) - ROOT_HALF_BITS;
  return ((float)(bits >> 23) - origin + shift) + log2f(__int_as_float((bits & 0x7fffff) + ROOT_HALF_BITS));
}

template <class Real> DEVICE Real log2_or_missing(float intensity, Real shift, Real origin) {
  return is_intensity(intensity) ? log2_less(intensity, shift, origin) : (Real)not_a_number();
}

// One warp per trace takes the mean of its first values, of which it wants 32. The strides are those of `intensity`.
KERNEL find_origins(const float* __restrict__ intensity, const float* __restrict__ shift, i64 n_traces, i64 length,
                    i64 trace_stride, i64 position_stride, float* __restrict__ origins) {
  for (i64 trace = Warp::in_grid(); trace < n_traces; trace += Warp::per_grid()) {
    float total = 0;
    int count = 0;
    for (i64 start = 0; start < length && count < WARP; start += WARP) {
      const i64 position = start + Warp::rank();
      const float raw = position < length ? intensity[trace * trace_stride + position * position_stride] : 0.0f;
      if (is_intensity(raw)) total += log2f(raw) + shift[position];
      count += __popc(__ballot_sync(ALL_LANES, is_intensity(raw)));
    }
    total = Warp::reduce(total, Sum());
    if (Warp::rank() == 0) origins[trace] = rintf(total / (float)Most()(count, 1));
  }
}

// `intensity` is (trace, position). One thread per cell.
template <class Real>
DEVICE void log2_rows(const float* intensity, const Real* shift, const Real* origins, i64 n_traces, i64 length,
                      Real* traces) {
  for (i64 cell = grid_thread(); cell < n_traces * length; cell += grid_threads()) {
    traces[cell] = log2_or_missing(intensity[cell], shift[cell % length], origins[cell / length]);
  }
}

// `intensity` is (position, trace). A block turns a tile in shared memory, so reads and writes both coalesce.
template <class Real>
DEVICE void log2_columns(const float* intensity, const Real* shift, const Real* origins, i64 n_traces, i64 length,
                         Real* traces) {
  __shared__ float tile[WARP][WARP + 1];  // the spare column spreads a column over all banks
  const int lane = Warp::rank();
  const i64 across = (n_traces + WARP - 1) / WARP, n_tiles = across * ((length + WARP - 1) / WARP);
  for (i64 at = blockIdx.x; at < n_tiles; at += gridDim.x) {
    const i64 trace = at % across * WARP, position = at / across * WARP;
    for (int row = Warp::in_block(); row < WARP; row += WARPS) {
      if (position + row < length && trace + lane < n_traces) {
        tile[row][lane] = intensity[(position + row) * n_traces + trace + lane];
      }
    }
    __syncthreads();
    for (int row = Warp::in_block(); row < WARP; row += WARPS) {
      if (trace + row < n_traces && position + lane < length) {
        traces[(trace + row) * length + position + lane] =
            log2_or_missing(tile[lane][row], shift[position + lane], origins[trace + row]);
      }
    }
    __syncthreads();  // before the next tile is loaded
  }
}

DEVICE double power_of_two(double value) { return exp2(value); }
DEVICE double power_of_two(float value) { return value < 100.0f ? (double)exp2f(value) : exp2((double)value); }

// `sums` is (3, trace): the count of values, their sum, and the sum of 2 to their power.
template <class Team, class Real> DEVICE void sum_traces(const Real* traces, i64 n_traces, i64 length, double* sums) {
  for (i64 trace = Team::in_grid(); trace < n_traces; trace += Team::per_grid()) {
    unsigned count = 0;
    double logs = 0, linear = 0;
    for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
      const Real value = traces[trace * length + i];
      if (is_value(value)) ++count, logs += value, linear += power_of_two(value);
    }
    count = Team::reduce(count, Sum()), logs = Team::reduce(logs, Sum()), linear = Team::reduce(linear, Sum());
    if (Team::rank() == 0) sums[trace] = count, sums[n_traces + trace] = logs, sums[2 * n_traces + trace] = linear;
  }
}

#define LOGARITHM_KERNELS(KIND, Real)                                                                                  \
  KERNEL log2_rows_##KIND(const float* __restrict__ intensity, const Real* __restrict__ shift,                         \
                          const Real* __restrict__ origins, i64 n_traces, i64 length, Real* __restrict__ traces) {     \
    log2_rows(intensity, shift, origins, n_traces, length, traces);                                                    \
  }                                                                                                                    \
  KERNEL log2_columns_##KIND(const float* __restrict__ intensity, const Real* __restrict__ shift,                      \
                             const Real* __restrict__ origins, i64 n_traces, i64 length, Real* __restrict__ traces) {  \
    log2_columns(intensity, shift, origins, n_traces, length, traces);                                                 \
  }
LOGARITHM_KERNELS(exact, double)
LOGARITHM_KERNELS(coarse, float)

#define SUM_KERNEL(KIND, Team, Real)                                                                                   \
  KERNEL sum_traces_##KIND(const Real* __restrict__ traces, i64 n_traces, i64 length, double* __restrict__ sums) {     \
    sum_traces<Team>(traces, n_traces, length, sums);                                                                  \
  }
SUM_KERNEL(by_warp, Warp, double)
SUM_KERNEL(by_block, Block, double)
SUM_KERNEL(coarse, Block, float)
