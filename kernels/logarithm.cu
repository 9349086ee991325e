// Raw float32 intensities to float64 log2 traces, and the sums over each trace.

DEVICE double log2_or_missing(float intensity) {
  return intensity >= 1.17549435e-38f && intensity <= 3.40282347e+38f ? log2((double)intensity) : not_a_number();
}

// `intensity` is (trace, position). One thread per cell.
KERNEL log2_rows(const float* __restrict__ intensity, const double* __restrict__ shift, i64 n_traces, i64 length,
                 double* __restrict__ traces) {
  for (i64 cell = grid_thread(); cell < n_traces * length; cell += grid_threads()) {
    traces[cell] = log2_or_missing(intensity[cell]) + shift[cell % length];
  }
}

// `intensity` is (position, trace). A block turns a tile in shared memory, so reads and writes both coalesce.
KERNEL log2_columns(const float* __restrict__ intensity, const double* __restrict__ shift, i64 n_traces, i64 length,
                    double* __restrict__ traces) {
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
        traces[(trace + row) * length + position + lane] = log2_or_missing(tile[lane][row]) + shift[position + lane];
      }
    }
    __syncthreads();  // before the next tile is loaded
  }
}

// `sums` is (3, trace): the count of values, their sum, and the sum of 2 to their power.
template <class Team> DEVICE void sum_traces(const double* traces, i64 n_traces, i64 length, double* sums) {
  for (i64 trace = Team::in_grid(); trace < n_traces; trace += Team::per_grid()) {
    double count = 0, logs = 0, linear = 0;
    for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
      const double value = traces[trace * length + i];
      if (is_value(value)) count += 1, logs += value, linear += exp2(value);
    }
    count = Team::reduce(count, Sum()), logs = Team::reduce(logs, Sum()), linear = Team::reduce(linear, Sum());
    if (Team::rank() == 0) sums[trace] = count, sums[n_traces + trace] = logs, sums[2 * n_traces + trace] = linear;
  }
}

KERNEL sum_traces_by_warp(const double* __restrict__ traces, i64 n_traces, i64 length, double* __restrict__ sums) {
  sum_traces<Warp>(traces, n_traces, length, sums);
}

KERNEL sum_traces_by_block(const double* __restrict__ traces, i64 n_traces, i64 length, double* __restrict__ sums) {
  sum_traces<Block>(traces, n_traces, length, sums);
}
