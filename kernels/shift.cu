// Shifting traces to a reference. One team per trace.

template <class Team>
DEVICE void shift_to_reference(const double* traces, const i64* rows, const double* references, const i64* groups,
                               i64 n_rows, i64 length, double* shifts) {
  for (i64 i = Team::in_grid(); i < n_rows; i += Team::per_grid()) {
    const double shift = median_difference<Team>(references + groups[i] * length, traces + rows[i] * length, length);
    if (Team::rank() == 0) shifts[i] = shift;
  }
}

KERNEL shift_by_warp(const double* __restrict__ traces, const i64* __restrict__ rows,
                     const double* __restrict__ references, const i64* __restrict__ groups, i64 n_rows, i64 length,
                     double* __restrict__ shifts) {
  shift_to_reference<Warp>(traces, rows, references, groups, n_rows, length, shifts);
}

KERNEL shift_by_block(const double* __restrict__ traces, const i64* __restrict__ rows,
                      const double* __restrict__ references, const i64* __restrict__ groups, i64 n_rows, i64 length,
                      double* __restrict__ shifts) {
  shift_to_reference<Block>(traces, rows, references, groups, n_rows, length, shifts);
}
