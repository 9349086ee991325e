// The exact median of any number of values, by a team. NaN is left out.
//
// Up to 32 values are sorted in a warp's registers. More are mapped to integers of the same order and
// found by radix select: each pass counts one digit, and keeps the bin that holds the median. As soon as
// the candidates fit, they move to shared memory, so a long trace is read about three times.

template <class Real> struct Bits;
template <> struct Bits<double> {
  typedef u64 Type;
  static DEVICE u64 of(double value) { return (u64)__double_as_longlong(value); }
  static DEVICE double value(u64 bits) { return __longlong_as_double((i64)bits); }
};
template <> struct Bits<float> {
  typedef unsigned Type;
  static DEVICE unsigned of(float value) { return (unsigned)__float_as_int(value); }
  static DEVICE float value(unsigned bits) { return __int_as_float((int)bits); }
};

template <class Real> struct Keys {
  typedef typename Bits<Real>::Type Key;
  static constexpr int BITS = 8 * sizeof(Key);
  static constexpr Key NONE = ~Key(0), SIGN = Key(1) << (BITS - 1);

  static DEVICE Key of(Real value) {
    const Key bits = Bits<Real>::of(value);
    return !is_value(value) ? NONE : bits & SIGN ? ~bits : bits | SIGN;
  }
  static DEVICE Real value(Key key) { return Bits<Real>::value(key & SIGN ? key ^ SIGN : ~key); }
};

template <class Team, class Real> struct SelectMemory {
  static constexpr int DIGIT_BITS = Team::SIZE == WARP ? 8 : 11;
  static constexpr int BINS = 1 << DIGIT_BITS;
  static constexpr int BINS_PER_THREAD = BINS / Team::SIZE;
  static constexpr int CAPACITY = 8 * Team::SIZE;

  typename Keys<Real>::Key keys[CAPACITY];
  unsigned bins[BINS];
  unsigned n_keys, chosen_bin, chosen_count, chosen_rank;
};

// The keys from `low` to `low + 2^bits - 1`, among which the lower median has rank `rank`.
template <class Real> struct Contenders {
  typedef typename Keys<Real>::Key Key;
  Key low = 0;
  int bits = Keys<Real>::BITS;
  unsigned count = 0, rank = 0;
  unsigned n_values = 0;  // of the whole trace; set by the first pass

  DEVICE bool are_all() const { return bits == Keys<Real>::BITS; }
  DEVICE Key high() const {
    constexpr Key HIGHEST = Keys<Real>::NONE - 1;
    return are_all() ? HIGHEST : Least()(Key(low + ((Key(1) << bits) - 1)), HIGHEST);
  }
  DEVICE bool hold(Key key) const { return key >= low && key <= high(); }
  DEVICE void start(unsigned n) { n_values = count = n, rank = n ? (n - 1) / 2 : 0; }
};

template <class Team, class Real, class KeyAt>
DEVICE void keep_one_bin(Contenders<Real>& contenders, KeyAt keys, i64 length, SelectMemory<Team, Real>& memory) {
  typedef SelectMemory<Team, Real> Memory;
  typedef typename Keys<Real>::Key Key;
  const int shift = Most()(contenders.bits - Memory::DIGIT_BITS, 0);
  for (int bin = Team::rank(); bin < Memory::BINS; bin += Team::SIZE) memory.bins[bin] = 0;
  Team::sync();
  for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
    const Key key = keys(i);
    if (contenders.hold(key)) atomicAdd(&memory.bins[(key - contenders.low) >> shift], 1u);
  }
  Team::sync();

  int bin = Team::rank() * Memory::BINS_PER_THREAD;
  unsigned own = 0;
#pragma unroll
  for (int step = 0; step < Memory::BINS_PER_THREAD; ++step) own += memory.bins[bin + step];
  unsigned before = Team::sum_before(own);
  if (contenders.are_all()) contenders.start(Team::reduce(own, Sum()));
  if (before <= contenders.rank && contenders.rank - before < own) {
    while (contenders.rank - before >= memory.bins[bin]) before += memory.bins[bin++];
    memory.chosen_bin = bin, memory.chosen_count = memory.bins[bin], memory.chosen_rank = contenders.rank - before;
  }
  Team::sync();
  if (contenders.n_values) {
    contenders.low += (Key)memory.chosen_bin << shift;
    contenders.count = memory.chosen_count, contenders.rank = memory.chosen_rank, contenders.bits = shift;
  }
}

// The two middle values are one if their count is odd, and NaN if it is 0.
template <class Real> struct Median {
  Real lower, upper;
  unsigned n_values;

  static DEVICE Median of_nothing() { return {(Real)not_a_number(), (Real)not_a_number(), 0}; }
  DEVICE double value() const { return ((double)lower + upper) / 2; }
};

template <class Team, class Real, class Values> DEVICE Median<Real> radix_median(Values values, i64 length) {
  typedef SelectMemory<Team, Real> Memory;
  typedef typename Keys<Real>::Key Key;
  __shared__ Memory memories[Team::PER_BLOCK];
  Memory& memory = memories[Team::in_block()];
  const auto global_keys = [&](i64 i) { return Keys<Real>::of(values(i)); };
  const auto shared_keys = [&](i64 i) { return memory.keys[i]; };

  Contenders<Real> contenders;
  if (length > Memory::CAPACITY) {
    do keep_one_bin(contenders, global_keys, length, memory);
    while (contenders.count > Memory::CAPACITY && contenders.bits);
  }

  // Contenders that have no bits left are all equal, and may be too many to gather.
  if (Team::rank() == 0) memory.n_keys = 0;
  Team::sync();
  Key lower = Keys<Real>::NONE, upper = lower;
  for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
    const Key key = global_keys(i);
    if (key > contenders.high()) upper = Least()(upper, key);
    else if (key >= contenders.low && contenders.bits) memory.keys[atomicAdd(&memory.n_keys, 1u)] = key;
  }
  Team::sync();
  const int n_keys = memory.n_keys;
  if (contenders.are_all()) contenders.start(n_keys);
  while (contenders.count > 1 && contenders.bits) keep_one_bin(contenders, shared_keys, n_keys, memory);

  for (int i = Team::rank(); i < n_keys; i += Team::SIZE) {
    const Key key = memory.keys[i];
    if (key > contenders.high()) upper = Least()(upper, key);
    else if (key >= contenders.low) lower = key;
  }
  Team::sync();  // before the next call writes `memory`
  lower = contenders.bits ? Team::reduce(lower, Least()) : contenders.low;
  const bool one_middle = contenders.n_values % 2 || contenders.rank + 1 < contenders.count;
  upper = one_middle ? lower : Team::reduce(upper, Least());
  if (!contenders.n_values) return Median<Real>::of_nothing();
  return {Keys<Real>::value(lower), Keys<Real>::value(upper), contenders.n_values};
}

// A bitonic sort across the lanes, which hold one value each.
template <class Real> DEVICE Median<Real> register_median(Real value) {
  const int lane = Warp::rank(), count = __popc(__ballot_sync(ALL_LANES, is_value(value)));
  if (!count) return Median<Real>::of_nothing();
  if (!is_value(value)) value = (Real)infinity();
#pragma unroll
  for (int run = 2; run <= WARP; run *= 2) {
#pragma unroll
    for (int gap = run / 2; gap; gap /= 2) {
      const Real other = __shfl_xor_sync(ALL_LANES, value, gap);
      value = !(lane & gap) == !(lane & run) ? Least()(value, other) : Most()(value, other);
    }
  }
  const Real lower = __shfl_sync(ALL_LANES, value, (count - 1) / 2);
  const Real upper = __shfl_sync(ALL_LANES, value, count / 2);
  return {lower, upper, (unsigned)count};
}

// The length decides the team, so a block never meets one of up to 32.
template <class Team, class Real, class Values> DEVICE Median<Real> median(Values values, i64 length) {
  if (Team::SIZE == WARP && length <= WARP) {
    return register_median<Real>(Warp::rank() < length ? values(Warp::rank()) : (Real)not_a_number());
  }
  return radix_median<Team, Real>(values, length);
}
