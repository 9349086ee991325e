// Shifting traces to a reference. One team per trace.

// A reference keeps its level, so the differences are float64 even where the traces are not.
template <class Team, class Real>
DEVICE void shift_to_reference(const Real* traces, const i64* rows, const double* references, const i64* groups,
                               i64 n_rows, i64 length, double* shifts) {
  for (i64 row = Team::in_grid(); row < n_rows; row += Team::per_grid()) {
    const double* reference = references + groups[row] * length;
    const Real* trace = traces + rows[row] * length;
    const double shift = median<Team, double>([=](i64 i) { return reference[i] - trace[i]; }, length).value();
    if (Team::rank() == 0) shifts[row] = shift;
  }
}

#define SHIFT_KERNEL(KIND, Team, Real)                                                                                 \
  KERNEL shift_##KIND(const Real* __restrict__ traces, const i64* __restrict__ rows,                                   \
                      const double* __restrict__ references, const i64* __restrict__ groups, i64 n_rows, i64 length,   \
                      double* __restrict__ shifts) {                                                                   \
    shift_to_reference<Team>(traces, rows, references, groups, n_rows, length, shifts);                                \
  }
SHIFT_KERNEL(by_warp, Warp, double)
SHIFT_KERNEL(by_block, Block, double)
SHIFT_KERNEL(coarse, Block, float)

// Ratios lie in the order of their logarithms, so only the middle two need one. A shift is infinite where float32
// cannot hold them. `inverse` is one over the reference's intensities.
KERNEL shift_by_ratios(const float* __restrict__ intensity, const float* __restrict__ inverse, i64 n_rows, i64 length,
                       double* __restrict__ shifts) {
  for (i64 row = Block::in_grid(); row < n_rows; row += Block::per_grid()) {
    const float* raw = intensity + row * length;
    const auto ratio = [=](i64 i) { return is_intensity(raw[i]) ? raw[i] * inverse[i] : (float)not_a_number(); };
    const Median<float> middle = median<Block, float>(ratio, length);
    if (Block::rank() == 0) {
      const bool is_extreme = middle.n_values && !(is_intensity(middle.lower) && is_intensity(middle.upper));
      shifts[row] = is_extreme ? infinity() : -(log2((double)middle.lower) + log2((double)middle.upper)) / 2;
    }
  }
}
