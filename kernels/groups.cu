// Medians over the shifted traces of a group, at every position.
//
// There is a kernel for each range of group sizes, and `groups` lists the groups that a launch covers.
// In the first two, neighbouring lanes hold neighbouring positions, so every read coalesces.

constexpr int REGISTER_GROUP = 16;
constexpr int SHARED_GROUP = 128;

struct Group {
  const double* traces;
  const i64* rows;
  const double* shifts;
  i64 length, size, first_output;

  DEVICE Group(const double* traces, const i64* rows, const i64* offsets, const double* shifts, i64 group, i64 length)
      : traces(traces), rows(rows + offsets[group]), shifts(shifts + offsets[group]), length(length),
        size(offsets[group + 1] - offsets[group]), first_output(group * length) {}

  DEVICE double at(i64 member, i64 position) const {
    return member < size && position < length ? traces[rows[member] * length + position] + shifts[member]
                                              : not_a_number();
  }
};

DEVICE void put_in_order(double& a, double& b, bool ascending) {
  const double least = Least()(a, b), most = Most()(a, b);
  a = ascending ? least : most, b = ascending ? most : least;
}

// Every index is a constant once the loops are unrolled, which keeps the array in registers.
template <int LOG2_SIZE> DEVICE Median sorted_in_registers(const Group& group, i64 position) {
  constexpr int SIZE = 1 << LOG2_SIZE;
  double values[SIZE];
  int count = 0;
#pragma unroll
  for (int i = 0; i < SIZE; ++i) {
    const double value = group.at(i, position);
    count += is_value(value);
    values[i] = is_value(value) ? value : infinity();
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
  double lower = not_a_number(), upper = lower;
#pragma unroll
  for (int i = 0; i <= SIZE / 2; ++i) {
    if (2 * i < count) lower = values[i];
    if (2 * i <= count) upper = values[i];
  }
  return {(lower + upper) / 2, (unsigned)count};
}

// One thread per group and position.
KERNEL medians_in_registers(const double* __restrict__ traces, const i64* __restrict__ rows,
                            const i64* __restrict__ offsets, const double* __restrict__ shifts,
                            const i64* __restrict__ groups, i64 n_groups, i64 length, double* __restrict__ medians,
                            int* __restrict__ counts) {
  for (i64 cell = grid_thread(); cell < n_groups * length; cell += grid_threads()) {
    const Group group(traces, rows, offsets, shifts, groups[cell / length], length);
    const i64 position = cell % length;
    static_assert(REGISTER_GROUP == 1 << 4, "the largest network below");
    const Median found =
        group.size <= 4 ? sorted_in_registers<2>(group, position) : sorted_in_registers<4>(group, position);
    medians[group.first_output + position] = found.value, counts[group.first_output + position] = found.n_values;
  }
}

// One block per group and 32 positions. Its warps share out the comparisons of a bitonic sort.
KERNEL medians_in_shared(const double* __restrict__ traces, const i64* __restrict__ rows,
                         const i64* __restrict__ offsets, const double* __restrict__ shifts,
                         const i64* __restrict__ groups, i64 n_groups, i64 length, double* __restrict__ medians,
                         int* __restrict__ counts) {
  __shared__ double tile[SHARED_GROUP][WARP];
  __shared__ int warp_counts[WARPS][WARP];
  const int lane = Warp::rank(), warp = Warp::in_block();
  const i64 n_strips = (length + WARP - 1) / WARP;
  for (i64 at = blockIdx.x; at < n_groups * n_strips; at += gridDim.x) {
    const Group group(traces, rows, offsets, shifts, groups[at / n_strips], length);
    const i64 position = at % n_strips * WARP + lane;
    int padded = 2, count = 0;
    while (padded < group.size) padded *= 2;
    for (int member = warp; member < padded; member += WARPS) {
      const double value = group.at(member, position);
      count += is_value(value);
      tile[member][lane] = is_value(value) ? value : infinity();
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
    if (warp == 0 && position < length) {
      for (int other = 1; other < WARPS; ++other) count += warp_counts[other][lane];
      const i64 output = group.first_output + position;
      medians[output] = count ? (tile[(count - 1) / 2][lane] + tile[count / 2][lane]) / 2 : not_a_number();
      counts[output] = count;
    }
    __syncthreads();  // before the next strip is loaded
  }
}

// One warp per group and position, for groups of any size. directLFQ's own limits keep them smaller.
KERNEL medians_by_selection(const double* __restrict__ traces, const i64* __restrict__ rows,
                            const i64* __restrict__ offsets, const double* __restrict__ shifts,
                            const i64* __restrict__ groups, i64 n_groups, i64 length, double* __restrict__ medians,
                            int* __restrict__ counts) {
  for (i64 cell = Warp::in_grid(); cell < n_groups * length; cell += Warp::per_grid()) {
    const Group group(traces, rows, offsets, shifts, groups[cell / length], length);
    const i64 position = cell % length, output = group.first_output + position;
    const Median found = radix_median<Warp>([&](i64 member) { return group.at(member, position); }, group.size);
    if (Warp::rank() == 0) medians[output] = found.value, counts[output] = found.n_values;
  }
}
