// The weighted fit of sample and ion effects, as `backends/numpy/effects.py` defines it. Cells are float32.
//
// Each round takes two launches: all sample effects from the ions, and then all ion effects from the samples.
// `cells` is (3, ion, sample): the value less its ion's origin, its precision, and the trust that it has at present.
// `ions` is (3, ion): the origin, the effect's change since, and the weight.

constexpr float NOISE_DF = 5, FACTOR_DF = 5;
constexpr double COMMON_SHARE = 1.0 / 3;

// One team per ion. The precisions lie at even steps of log2 intensity, and the last is there twice.
template <class Team>
DEVICE void prepare_ions(const double* log2, const float* precisions, i64 n_precisions, double first_log2,
                         double step_log2, i64 learns, i64 n_ions, i64 length, double* ions, float* cells) {
  const double scale = 1 / step_log2;
  for (i64 ion = Team::in_grid(); ion < n_ions; ion += Team::per_grid()) {
    const double* trace = log2 + ion * length;
    double origin = ions[ion];
    if (learns) {
      double total = 0;
      unsigned count = 0;
      for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
        if (is_value(trace[i])) total += trace[i], ++count;
      }
      origin = Team::reduce(total, Sum()) / Team::reduce(count, Sum());
      Team::sync();  // all have read the given origin
      if (Team::rank() == 0) ions[ion] = origin;
    }
    float *values = cells + ion * length, *precision = values + n_ions * length, *trust = precision + n_ions * length;
    for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
      float value = 0, interpolated = 0;
      if (is_value(trace[i])) {
        const float place = Least()(Most()((float)((trace[i] - first_log2) * scale), 0.0f), (float)(n_precisions - 2));
        const int below = (int)place;
        value = (float)(trace[i] - origin);
        interpolated = precisions[below] + (place - (float)below) * (precisions[below + 1] - precisions[below]);
      }
      values[i] = value, precision[i] = trust[i] = interpolated;
    }
  }
}

// One thread per protein and sample. `samples` is (2, protein, sample): the effect, and one over its values' weights.
// `rounded` is (3, ion), in float32: the level, the effect's change, and the weight. A slope of 0 ignores the gaps.
KERNEL fit_sample_effects(const float* __restrict__ cells, const float* __restrict__ rounded,
                          const i64* __restrict__ offsets, const float* __restrict__ halves, double gap_slope,
                          i64 n_proteins, i64 length, float* __restrict__ samples) {
  const i64 n_ions = offsets[n_proteins];
  const float *precision = cells + n_ions * length, *trust = precision + n_ions * length;
  const float slope = (float)gap_slope;
  for (i64 cell = grid_thread(); cell < n_proteins * length; cell += grid_threads()) {
    const i64 protein = cell / length, sample = cell % length, first = offsets[protein], end = offsets[protein + 1];
    float total = 0, mass = 0;
    for (i64 ion = first; ion < end; ++ion) {
      const float weight = trust[ion * length + sample] * rounded[2 * n_ions + ion];
      total += weight * (cells[ion * length + sample] - rounded[n_ions + ion]), mass += weight;
    }
    const float inverse = mass > 0 ? 1 / mass : 0.0f;
    if (slope != 0 && end - first > 1) {
      const float effect = samples[cell];
      for (i64 ion = first; ion < end; ++ion) {
        if (precision[ion * length + sample] != 0) continue;
        const float x = slope * (rounded[ion] + effect - halves[sample]);
        const float pull = slope * (sqrtf(x * x + 1) + x) / (x * x + 1);
        total += pull * (pull * effect - 1), mass += pull * pull;
      }
    }
    samples[cell] = inverse > 0 ? total / mass : 0.0f, samples[n_proteins * length + cell] = inverse;
  }
}

// One team per ion.
template <class Team>
DEVICE void fit_ion_effects(const float* samples, const i64* offsets, i64 learns, i64 n_proteins, i64 length,
                            double* ions, float* cells) {
  const i64 n_ions = offsets[n_proteins];
  for (i64 ion = Team::in_grid(); ion < n_ions; ion += Team::per_grid()) {
    const i64 protein = range_of(ion, offsets, n_proteins);
    if (offsets[protein + 1] - offsets[protein] < 2) continue;
    const float *effect = samples + protein * length, *inverse = effect + n_proteins * length;
    float *values = cells + ion * length, *precision = values + n_ions * length, *trust = precision + n_ions * length;
    float total = 0, mass = 0;
    for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
      total += trust[i] * (values[i] - effect[i]), mass += trust[i];
    }
    total = Team::reduce(total, Sum()), mass = Team::reduce(mass, Sum());

    const float change = learns && mass > 0 ? total / mass : 0.0f;
    const float weight = (float)ions[2 * n_ions + ion], per_trust = 1 / Most()(mass, 1e-30f);
    float squares = 0, freedom = 0;
    for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
      const float residual = values[i] - effect[i] - change, leverage = trust[i] * weight * inverse[i];
      const float square = residual * residual * precision[i];
      const float share = (NOISE_DF + 1) / (NOISE_DF + square * weight + leverage);
      squares += share * square;
      if (precision[i] > 0) freedom += (1 - leverage) * (1 - trust[i] * per_trust);
      trust[i] = share * precision[i];
    }
    squares = Team::reduce(squares, Sum()), freedom = Team::reduce(freedom, Sum());
    Team::sync();  // all have read the old weight
    if (learns && Team::rank() == 0) {
      const double factor = ((double)FACTOR_DF + squares) / ((double)FACTOR_DF + freedom);
      ions[n_ions + ion] = change, ions[2 * n_ions + ion] = 1 / (COMMON_SHARE + (1 - COMMON_SHARE) * factor);
    }
  }
}

// One thread per ion, so that `fit_sample_effects` needs no float64.
KERNEL round_ions(const double* __restrict__ ions, i64 n_ions, float* __restrict__ rounded) {
  for (i64 ion = grid_thread(); ion < n_ions; ion += grid_threads()) {
    rounded[ion] = (float)(ions[ion] + ions[n_ions + ion]);
    rounded[n_ions + ion] = (float)ions[n_ions + ion], rounded[2 * n_ions + ion] = (float)ions[2 * n_ions + ion];
  }
}

#define EFFECT_KERNELS(KIND, Team)                                                                                     \
  KERNEL prepare_ions_##KIND(const double* __restrict__ log2, const float* __restrict__ precisions, i64 n_precisions,  \
                             double first_log2, double step_log2, i64 learns, i64 n_ions, i64 length, double* ions,    \
                             float* __restrict__ cells) {                                                              \
    prepare_ions<Team>(log2, precisions, n_precisions, first_log2, step_log2, learns, n_ions, length, ions, cells);    \
  }                                                                                                                    \
  KERNEL fit_ion_effects_##KIND(const float* __restrict__ samples, const i64* __restrict__ offsets, i64 learns,        \
                                i64 n_proteins, i64 length, double* ions, float* __restrict__ cells) {                 \
    fit_ion_effects<Team>(samples, offsets, learns, n_proteins, length, ions, cells);                                  \
  }
EFFECT_KERNELS(by_warp, Warp)
EFFECT_KERNELS(by_block, Block)
