// Medians over the shifted traces of a group, at every position.
//
// There is a kernel for each range of group sizes, and `groups` lists the groups that a launch covers.
// In the first two, neighbouring lanes hold neighbouring positions, so every read coalesces.
// A group's `level` is what its shifts lack, and is added to its medians.

constexpr int REGISTER_GROUP = 16;
constexpr int SHARED_GROUP = 128;

template <class Real> struct Group {
  const Real* traces;
  const i64* rows;
  const Real* shifts;
  i64 length, size;
  double level;
  double* medians;
  int* counts;

  DEVICE Real at(i64 member, i64 position) const {
    return member < size && position < length ? traces[rows[member] * length + position] + shifts[member]
                                              : (Real)not_a_number();
  }
  DEVICE void put(i64 position, const Median<Real>& found) const {
    medians[position] = found.value() + level, counts[position] = found.n_values;
  }
};

template <class Real> struct Groups {
  const Real* traces;
  const i64 *rows, *offsets;
  const Real* shifts;
  const double* levels;
  const i64* listed;
  i64 n_listed, length;
  double* medians;
  int* counts;

  DEVICE Group<Real> operator[](i64 place) const {
    const i64 group = listed[place], first = offsets[group];
    return {traces,        rows + first,             shifts + first,         length, offsets[group + 1] - first,
            levels[group], medians + group * length, counts + group * length};
  }
};

template <class Real> DEVICE void put_in_order(Real& a, Real& b, bool ascending) {
  const Real least = Least()(a, b), most = Most()(a, b);
  a = ascending ? least : most, b = ascending ? most : least;
}

// Every index is a constant once the loops are unrolled, which keeps the array in registers.
template <int LOG2_SIZE, class Real> DEVICE Median<Real> sorted_in_registers(const Group<Real>& group, i64 position) {
  constexpr int SIZE = 1 << LOG2_SIZE;
  Real values[SIZE];
  int count = 0;
#pragma unroll
  for (int i = 0; i < SIZE; ++i) {
    const Real value = group.at(i, position);
    count += is_value(value);
    values[i] = is_value(value) ? value : (Real)infinity();
  }
#pragma unroll
  for (int run = 1; run <= LOG2_SIZE; ++run) {
#pragma unroll
    for (int gap = LOG2_SIZE - 1; gap >= 0; --gap) {
#pragma unroll
      for (int i = 0; i < SIZE; ++i) {
        if (gap < run && !(i >> gap & 1)) put_in_order(values[i], values[i ^ 1 << gap], !(i >> run & 1));
      }
    }
  }
  Real lower = (Real)not_a_number(), upper = lower;
#pragma unroll
  for (int i = 0; i <= SIZE / 2; ++i) {
    if (2 * i < count) lower = values[i];
    if (2 * i <= count) upper = values[i];
  }
  return {lower, upper, (unsigned)count};
}

// One thread per group and position.
template <class Real> DEVICE void medians_in_registers(const Groups<Real>& groups) {
  for (i64 cell = grid_thread(); cell < groups.n_listed * groups.length; cell += grid_threads()) {
    const Group<Real> group = groups[cell / groups.length];
    const i64 position = cell % groups.length;
    static_assert(REGISTER_GROUP == 1 << 4, "the largest network below");
    group.put(position,
              group.size <= 4 ? sorted_in_registers<2>(group, position) : sorted_in_registers<4>(group, position));
  }
}

// One block per group and 32 positions. Its warps share out the comparisons of a bitonic sort.
template <class Real> DEVICE void medians_in_shared(const Groups<Real>& groups) {
  __shared__ Real tile[SHARED_GROUP][WARP];
  __shared__ int warp_counts[WARPS][WARP];
  const int lane = Warp::rank(), warp = Warp::in_block();
  const i64 n_strips = (groups.length + WARP - 1) / WARP;
  for (i64 at = blockIdx.x; at < groups.n_listed * n_strips; at += gridDim.x) {
    const Group<Real> group = groups[at / n_strips];
    const i64 position = at % n_strips * WARP + lane;
    int padded = 2, count = 0;
    while (padded < group.size) padded *= 2;
    for (int member = warp; member < padded; member += WARPS) {
      const Real value = group.at(member, position);
      count += is_value(value);
      tile[member][lane] = is_value(value) ? value : (Real)infinity();
    }
    warp_counts[warp][lane] = count;
    __syncthreads();
    for (int run = 2; run <= padded; run *= 2) {
      for (int gap = run / 2; gap; gap /= 2) {
        for (int pair = warp; pair < padded / 2; pair += WARPS) {
          const int i = 2 * pair - (pair & (gap - 1));
          put_in_order(tile[i][lane], tile[i + gap][lane], !(i & run));
        }
        __syncthreads();
      }
    }
    if (warp == 0 && position < groups.length) {
      for (int other = 1; other < WARPS; ++other) count += warp_counts[other][lane];
      Median<Real> found = Median<Real>::of_nothing();
      if (count) found = {tile[(count - 1) / 2][lane], tile[count / 2][lane], (unsigned)count};
      group.put(position, found);
    }
    __syncthreads();  // before the next strip is loaded
  }
}

// One warp per group and position, for groups of any size. directLFQ's own limits keep them smaller.
template <class Real> DEVICE void medians_by_selection(const Groups<Real>& groups) {
  for (i64 cell = Warp::in_grid(); cell < groups.n_listed * groups.length; cell += Warp::per_grid()) {
    const Group<Real> group = groups[cell / groups.length];
    const i64 position = cell % groups.length;
    const auto values = [&](i64 member) { return group.at(member, position); };
    const Median<Real> found = radix_median<Warp, Real>(values, group.size);
    if (Warp::rank() == 0) group.put(position, found);
  }
}

#define MEDIANS_KERNEL(WAY, KIND, Real)                                                                                \
  KERNEL medians_##WAY##_##KIND(const Real* __restrict__ traces, const i64* __restrict__ rows,                         \
                                const i64* __restrict__ offsets, const Real* __restrict__ shifts,                      \
                                const double* __restrict__ levels, const i64* __restrict__ groups, i64 n_groups,       \
                                i64 length, double* __restrict__ medians, int* __restrict__ counts) {                  \
    medians_##WAY(Groups<Real>{traces, rows, offsets, shifts, levels, groups, n_groups, length, medians, counts});     \
  }
MEDIANS_KERNEL(in_registers, exact, double)
MEDIANS_KERNEL(in_registers, coarse, float)
MEDIANS_KERNEL(in_shared, exact, double)
MEDIANS_KERNEL(in_shared, coarse, float)
MEDIANS_KERNEL(by_selection, exact, double)
MEDIANS_KERNEL(by_selection, coarse, float)

// One thread per group and position.
KERNEL count_in_groups(const double* __restrict__ traces, const i64* __restrict__ rows, const i64* __restrict__ offsets,
                       i64 n_groups, i64 length, int* __restrict__ counts) {
  for (i64 cell = grid_thread(); cell < n_groups * length; cell += grid_threads()) {
    const i64 group = cell / length, position = cell % length;
    int count = 0;
    for (i64 entry = offsets[group]; entry < offsets[group + 1]; ++entry) {
      count += is_value(traces[rows[entry] * length + position]);
    }
    counts[cell] = count;
  }
}
