// The exact median of any number of values, by a team. NaN is left out.
//
// Up to 32 values are sorted in a warp's registers. More are mapped to integers of the same order and
// found by radix select: each pass counts one digit, and keeps the bin that holds the median. As soon as
// the candidates fit, they move to shared memory, so a long trace is read about three times.

constexpr u64 NO_KEY = ~0ULL;
constexpr u64 SIGN_BIT = 1ULL << 63;

DEVICE u64 key_of(double value) {
  const u64 bits = (u64)__double_as_longlong(value);
  return !is_value(value) ? NO_KEY : bits & SIGN_BIT ? ~bits : bits | SIGN_BIT;
}

DEVICE double value_of(u64 key) { return __longlong_as_double((i64)(key & SIGN_BIT ? key ^ SIGN_BIT : ~key)); }

template <class Team> struct SelectMemory {
  static constexpr int DIGIT_BITS = Team::SIZE == WARP ? 8 : 11;
  static constexpr int BINS = 1 << DIGIT_BITS;
  static constexpr int BINS_PER_THREAD = BINS / Team::SIZE;
  static constexpr int CAPACITY = 8 * Team::SIZE;

  u64 keys[CAPACITY];
  unsigned bins[BINS];
  unsigned n_keys, chosen_bin, chosen_count, chosen_rank;
};

// The keys from `low` to `low + 2^bits - 1`, among which the lower median has rank `rank`.
struct Candidates {
  u64 low = 0;
  int bits = 64;
  unsigned count = 0, rank = 0;
  unsigned n_values = 0;  // of the whole trace; set by the first pass

  DEVICE u64 high() const { return Least()(bits == 64 ? NO_KEY : low + ((1ULL << bits) - 1), NO_KEY - 1); }
  DEVICE bool hold(u64 key) const { return key >= low && key <= high(); }
  DEVICE void start(unsigned n) { n_values = count = n, rank = n ? (n - 1) / 2 : 0; }
};

template <class Team, class Keys>
DEVICE void keep_one_bin(Candidates& candidates, Keys keys, i64 length, SelectMemory<Team>& memory) {
  typedef SelectMemory<Team> Memory;
  const int shift = Most()(candidates.bits - Memory::DIGIT_BITS, 0);
  for (int bin = Team::rank(); bin < Memory::BINS; bin += Team::SIZE) memory.bins[bin] = 0;
  Team::sync();
  for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
    const u64 key = keys(i);
    if (candidates.hold(key)) atomicAdd(&memory.bins[(key - candidates.low) >> shift], 1u);
  }
  Team::sync();

  int bin = Team::rank() * Memory::BINS_PER_THREAD;
  unsigned own = 0;
#pragma unroll
  for (int step = 0; step < Memory::BINS_PER_THREAD; ++step) own += memory.bins[bin + step];
  unsigned before = Team::sum_before(own);
  if (candidates.bits == 64) candidates.start(Team::reduce(own, Sum()));
  if (before <= candidates.rank && candidates.rank - before < own) {
    while (candidates.rank - before >= memory.bins[bin]) before += memory.bins[bin++];
    memory.chosen_bin = bin, memory.chosen_count = memory.bins[bin], memory.chosen_rank = candidates.rank - before;
  }
  Team::sync();
  if (candidates.n_values) {
    candidates.low += (u64)memory.chosen_bin << shift;
    candidates.count = memory.chosen_count, candidates.rank = memory.chosen_rank, candidates.bits = shift;
  }
}

struct Median {
  double value;
  unsigned n_values;
};

template <class Team, class Values> DEVICE Median radix_median(Values values, i64 length) {
  typedef SelectMemory<Team> Memory;
  __shared__ Memory memories[Team::PER_BLOCK];
  Memory& memory = memories[Team::in_block()];
  const auto global_keys = [&](i64 i) { return key_of(values(i)); };
  const auto shared_keys = [&](i64 i) { return memory.keys[i]; };

  Candidates candidates;
  if (length > Memory::CAPACITY) {
    do keep_one_bin(candidates, global_keys, length, memory);
    while (candidates.count > Memory::CAPACITY && candidates.bits);
  }

  // Candidates that have no bits left are all equal, and may be too many to gather.
  if (Team::rank() == 0) memory.n_keys = 0;
  Team::sync();
  u64 lower = NO_KEY, upper = NO_KEY;
  for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
    const u64 key = global_keys(i);
    if (key > candidates.high()) upper = Least()(upper, key);
    else if (key >= candidates.low && candidates.bits) memory.keys[atomicAdd(&memory.n_keys, 1u)] = key;
  }
  Team::sync();
  const int n_keys = memory.n_keys;
  if (candidates.bits == 64) candidates.start(n_keys);
  while (candidates.count > 1 && candidates.bits) keep_one_bin(candidates, shared_keys, n_keys, memory);

  for (int i = Team::rank(); i < n_keys; i += Team::SIZE) {
    const u64 key = memory.keys[i];
    if (key > candidates.high()) upper = Least()(upper, key);
    else if (key >= candidates.low) lower = key;
  }
  Team::sync();  // before the next call writes `memory`
  lower = candidates.bits ? Team::reduce(lower, Least()) : candidates.low;
  const bool one_middle = candidates.n_values % 2 || candidates.rank + 1 < candidates.count;
  upper = one_middle ? lower : Team::reduce(upper, Least());
  return {candidates.n_values ? (value_of(lower) + value_of(upper)) / 2 : not_a_number(), candidates.n_values};
}

// A bitonic sort across the lanes, which hold one value each.
DEVICE Median register_median(double value) {
  const int lane = Warp::rank(), count = __popc(__ballot_sync(ALL_LANES, is_value(value)));
  if (!count) return {not_a_number(), 0};
  if (!is_value(value)) value = infinity();
#pragma unroll
  for (int run = 2; run <= WARP; run *= 2) {
#pragma unroll
    for (int gap = run / 2; gap; gap /= 2) {
      const double other = __shfl_xor_sync(ALL_LANES, value, gap);
      value = !(lane & gap) == !(lane & run) ? Least()(value, other) : Most()(value, other);
    }
  }
  const double lower = __shfl_sync(ALL_LANES, value, (count - 1) / 2);
  const double upper = __shfl_sync(ALL_LANES, value, count / 2);
  return {(lower + upper) / 2, (unsigned)count};
}

template <class Team, class Values> DEVICE Median median(Values values, i64 length) {
  if (length <= WARP) return register_median(Warp::rank() < length ? values(Warp::rank()) : not_a_number());
  return radix_median<Team>(values, length);
}

template <class Team> DEVICE double median_difference(const double* a, const double* b, i64 length) {
  return median<Team>([=](i64 i) { return a[i] - b[i]; }, length).value;
}
