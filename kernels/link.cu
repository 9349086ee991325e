// Linking traces within groups, as directLFQ does.
//
// The merges of a group follow one another. Each takes three launches, so that even a single group, as of the
// samples, spreads over the device: choose the closest pair, merge it, and compare the outcome with the other traces.
//
// Group g has the traces `rows[offsets[g]:offsets[g + 1]]`, and its square matrix of pairs starts at `squares[g]`.
// A pair is the variance of the difference, which is infinite without overlap, and how far off that may be.

constexpr int VARIANCE = 0, DOUBT = 1, PER_PAIR = 2;
// Of each trace: how many it stands for, and the one that it has been merged into.
constexpr int COUNT = 0, MERGED_INTO = 1, PER_TRACE = 2;
// Of each group: its present merge, with an anchor of -1 once it has none; and whether rounding made a choice unsure.
constexpr int ANCHOR = 0, OTHER = 1, ANCHOR_COUNT = 2, OTHER_COUNT = 3, IS_UNSURE = 4, PER_GROUP = 5;

// `error` bounds that of a value. Sums run in the traces' own precision, but only for a few terms at a time.
template <class Team, class Real>
DEVICE void compare(const Real* a, const Real* b, i64 length, double zero, double error, double* pair,
                    double* mirrored) {
  constexpr int TERMS = 16;
  unsigned count = 0;
  double total = 0, squares = 0;
  for (i64 start = Team::rank(); start < length; start += TERMS * Team::SIZE) {
    Real some_total = 0, some_squares = 0;
    for (i64 i = start; i < Least()(start + TERMS * Team::SIZE, length); i += Team::SIZE) {
      const Real difference = a[i] - b[i];
      if (is_value(difference)) ++count, some_total += difference, some_squares += difference * difference;
    }
    total += some_total, squares += some_squares;
  }
  count = Team::reduce(count, Sum());
  const double mean = Team::reduce(total, Sum()) / count, mean_square = Team::reduce(squares, Sum()) / count;
  const double variance = mean_square - mean * mean;
  Team::sync();  // all have seen the old variance
  if (Team::rank() == 0) {
    pair[VARIANCE] = mirrored[VARIANCE] = !count ? infinity() : variance < zero ? 0 : variance;
    pair[DOUBT] = mirrored[DOUBT] = count ? error * (mean_square + 4 * sqrt(mean_square / count) + error) : 0;
  }
}

// One team per pair.
template <class Team, class Real>
DEVICE void compare_all(const Real* traces, const i64* rows, const i64* offsets, const i64* squares, i64 n_groups,
                        i64 length, double zero, double error, double* pairs) {
  for (i64 cell = Team::in_grid(); cell < squares[n_groups]; cell += Team::per_grid()) {
    const i64 group = range_of(cell, squares, n_groups);
    const i64 first = offsets[group], size = offsets[group + 1] - first;
    const i64 i = (cell - squares[group]) / size, j = (cell - squares[group]) % size;
    double *pair = pairs + PER_PAIR * cell, *mirrored = pairs + PER_PAIR * (squares[group] + j * size + i);
    if (i == j && Team::rank() == 0) pair[VARIANCE] = infinity(), pair[DOUBT] = 0;
    if (i >= j) continue;
    const Real *a = traces + rows[first + i] * length, *b = traces + rows[first + j] * length;
    compare<Team>(a, b, length, zero, error, pair, mirrored);
  }
}

// One warp per group. The traces that can be reached from the first one with the most partners get a shift of 0,
// and the others NaN.
KERNEL start_links(const i64* __restrict__ offsets, const i64* __restrict__ squares, i64 n_groups,
                   const double* __restrict__ all_pairs, int* all_tallies, int* __restrict__ merges,
                   double* all_shifts) {
  for (i64 group = Warp::in_grid(); group < n_groups; group += Warp::per_grid()) {
    const int size = (int)(offsets[group + 1] - offsets[group]);
    const double* pairs = all_pairs + PER_PAIR * squares[group];
    int* tallies = all_tallies + PER_TRACE * offsets[group];
    double* shifts = all_shifts + offsets[group];
    const auto overlap = [&](int i, int j) { return pairs[PER_PAIR * ((i64)j * size + i) + VARIANCE] < infinity(); };
    if (Warp::rank() < PER_GROUP) merges[PER_GROUP * group + Warp::rank()] = Warp::rank() == ANCHOR && !size ? -1 : 0;
    if (!size) continue;

    i64 best = -1;
    for (int i = Warp::rank(); i < size; i += WARP) {
      int n_partners = 0;
      for (int j = 0; j < size; ++j) n_partners += overlap(i, j);
      best = Most()(best, (i64)n_partners * size + (size - 1 - i));
    }
    const int hub = size - 1 - (int)(Warp::reduce(best, Most()) % size);
    for (int i = Warp::rank(); i < size; i += WARP) shifts[i] = i == hub ? 0 : not_a_number();
    int n_joining;
    do {
      Warp::sync();
      n_joining = 0;
      // Until the end, a trace's count says whether it joins in this round.
      for (int i = Warp::rank(); i < size; i += WARP) {
        bool touches = false;
        for (int j = 0; j < size; ++j) touches |= is_value(shifts[j]) && overlap(i, j);
        n_joining += tallies[PER_TRACE * i + COUNT] = touches && !is_value(shifts[i]);
      }
      Warp::sync();
      for (int i = Warp::rank(); i < size; i += WARP) {
        if (tallies[PER_TRACE * i + COUNT]) shifts[i] = 0;
      }
    } while (Warp::reduce(n_joining, Sum()));
    for (int i = Warp::rank(); i < size; i += WARP) {
      tallies[PER_TRACE * i + COUNT] = 1, tallies[PER_TRACE * i + MERGED_INTO] = i;
    }
  }
}

// The cell of the least variance among connected traces, the first on a tie; -1 if no pair is left.
template <class Team> DEVICE i64 closest_pair(const double* pairs, int size, const double* shifts) {
  const i64 n_cells = (i64)size * size;
  double own = infinity();
  i64 own_cell = n_cells;
  for (i64 cell = Team::rank(); cell < n_cells; cell += Team::SIZE) {
    const double variance = pairs[PER_PAIR * cell + VARIANCE];
    if (variance < own && is_value(shifts[cell / size])) own = variance, own_cell = cell;
  }
  const double least = Team::reduce(own, Least());
  return least < infinity() ? Team::reduce(own == least ? own_cell : n_cells, Least()) : -1;
}

// Whether another pair's variance could be the least.
template <class Team> DEVICE bool has_rival(const double* pairs, int size, const double* shifts, i64 closest) {
  const double most = pairs[PER_PAIR * closest + VARIANCE] + pairs[PER_PAIR * closest + DOUBT];
  int n_rivals = 0;
  for (i64 cell = Team::rank(); cell < (i64)size * size; cell += Team::SIZE) {
    const bool is_other = cell != closest && cell / size < cell % size && is_value(shifts[cell / size]);
    n_rivals += is_other && pairs[PER_PAIR * cell + VARIANCE] - pairs[PER_PAIR * cell + DOUBT] <= most;
  }
  return Team::reduce(n_rivals, Sum());
}

// A trace is copied to `merged` only once something has been merged into it.
template <class Real>
DEVICE const Real* present(const Real* traces, const Real* merged, const i64* rows, i64 entry, int count, i64 length) {
  return count > 1 ? merged + entry * length : traces + rows[entry] * length;
}

// One team per group.
template <class Team, class Real>
DEVICE void choose_merges(const Real* traces, const i64* rows, const i64* offsets, const i64* squares, i64 n_groups,
                          i64 length, const Real* merged, double* all_pairs, int* all_tallies, int* merges,
                          double* distances, double* all_shifts) {
  for (i64 group = Team::in_grid(); group < n_groups; group += Team::per_grid()) {
    int* merge = merges + PER_GROUP * group;
    if (merge[ANCHOR] < 0) continue;
    const i64 first = offsets[group];
    const int size = (int)(offsets[group + 1] - first);
    double *pairs = all_pairs + PER_PAIR * squares[group], *shifts = all_shifts + first;
    int* tallies = all_tallies + PER_TRACE * first;
    const i64 cell = closest_pair<Team>(pairs, size, shifts);
    const bool is_unsure = sizeof(Real) < sizeof(double) && cell >= 0 && has_rival<Team>(pairs, size, shifts, cell);
    if (cell < 0 || is_unsure) {
      Team::sync();  // all have read the anchor
      if (Team::rank() == 0) merge[ANCHOR] = -1, merge[IS_UNSURE] = is_unsure;
      continue;
    }
    const int row = (int)(cell / size), column = (int)(cell % size);
    const int anchor = tallies[PER_TRACE * row + COUNT] >= tallies[PER_TRACE * column + COUNT] ? row : column;
    const int other = row + column - anchor;
    const int anchor_count = tallies[PER_TRACE * anchor + COUNT], other_count = tallies[PER_TRACE * other + COUNT];
    const Real* kept = present(traces, merged, rows, first + anchor, anchor_count, length);
    const Real* retired = present(traces, merged, rows, first + other, other_count, length);
    const double distance = median<Team, Real>([=](i64 i) { return kept[i] - retired[i]; }, length).value();
    Team::sync();  // everything is read before anything changes

    for (int i = Team::rank(); i < size; i += Team::SIZE) {
      pairs[PER_PAIR * ((i64)other * size + i) + VARIANCE] = infinity();
      pairs[PER_PAIR * ((i64)i * size + other) + VARIANCE] = infinity();
      int* tally = tallies + PER_TRACE * i;
      if (tally[MERGED_INTO] == other) tally[MERGED_INTO] = anchor, shifts[i] += distance;
      if (i == anchor) ++tally[COUNT];
    }
    if (Team::rank() == 0) {
      merge[ANCHOR] = anchor, merge[OTHER] = other;
      merge[ANCHOR_COUNT] = anchor_count, merge[OTHER_COUNT] = other_count;
      distances[group] = distance;
    }
  }
}

// One team per group and some of its positions. directLFQ merges in the other's original trace.
template <class Team, class Real>
DEVICE void merge_traces(const Real* traces, const i64* rows, const i64* offsets, i64 n_groups, i64 length, i64 n_parts,
                         const int* merges, const double* distances, Real* merged) {
  for (i64 item = Team::in_grid(); item < n_groups * n_parts; item += Team::per_grid()) {
    const i64 group = item / n_parts;
    const int* merge = merges + PER_GROUP * group;
    if (merge[ANCHOR] < 0) continue;
    const i64 anchor = offsets[group] + merge[ANCHOR];
    const Real* kept = present(traces, merged, rows, anchor, merge[ANCHOR_COUNT], length);
    const Real* added = traces + rows[offsets[group] + merge[OTHER]] * length;
    const double n_merged = merge[ANCHOR_COUNT] + merge[OTHER_COUNT];
    const Real kept_share = (Real)(merge[ANCHOR_COUNT] / n_merged), added_share = (Real)(merge[OTHER_COUNT] / n_merged);
    const Real distance = (Real)distances[group];
    for (i64 i = item % n_parts * Team::SIZE + Team::rank(); i < length; i += n_parts * Team::SIZE) {
      const Real a = kept[i], b = added[i] + distance, mean = a * kept_share + b * added_share;
      merged[anchor * length + i] = is_value(mean) ? mean : is_value(a) ? a : b;
    }
  }
}

// One team per trace, which it compares with its group's anchor if the two overlapped before.
template <class Team, class Real>
DEVICE void compare_merged(const Real* traces, const i64* rows, const i64* offsets, const i64* squares, i64 n_groups,
                           i64 length, double zero, double error, const Real* merged, const int* tallies,
                           const int* merges, double* pairs) {
  for (i64 entry = Team::in_grid(); entry < offsets[n_groups]; entry += Team::per_grid()) {
    const i64 group = range_of(entry, offsets, n_groups), anchor = merges[PER_GROUP * group + ANCHOR];
    if (anchor < 0) continue;
    const i64 first = offsets[group], size = offsets[group + 1] - first, i = entry - first;
    double* pair = pairs + PER_PAIR * (squares[group] + anchor * size + i);
    if (pair[VARIANCE] == infinity()) continue;
    const Real* partner = present(traces, merged, rows, entry, tallies[PER_TRACE * entry + COUNT], length);
    double* mirrored = pairs + PER_PAIR * (squares[group] + i * size + anchor);
    compare<Team>(merged + (first + anchor) * length, partner, length, zero, error, pair, mirrored);
  }
}

// Threads pass values to each other through the outputs, so those must not be declared __restrict__.
#define LINK_KERNELS(KIND, Team, Real)                                                                                 \
  KERNEL compare_all_##KIND(const Real* __restrict__ traces, const i64* __restrict__ rows,                             \
                            const i64* __restrict__ offsets, const i64* __restrict__ squares, i64 n_groups,            \
                            i64 length, double zero, double error, double* pairs) {                                    \
    compare_all<Team>(traces, rows, offsets, squares, n_groups, length, zero, error, pairs);                           \
  }                                                                                                                    \
  KERNEL choose_merges_##KIND(const Real* __restrict__ traces, const i64* __restrict__ rows,                           \
                              const i64* __restrict__ offsets, const i64* __restrict__ squares, i64 n_groups,          \
                              i64 length, const Real* __restrict__ merged, double* pairs, int* tallies, int* merges,   \
                              double* distances, double* shifts) {                                                     \
    choose_merges<Team>(traces, rows, offsets, squares, n_groups, length, merged, pairs, tallies, merges, distances,   \
                        shifts);                                                                                       \
  }                                                                                                                    \
  KERNEL merge_traces_##KIND(const Real* __restrict__ traces, const i64* __restrict__ rows,                            \
                             const i64* __restrict__ offsets, i64 n_groups, i64 length, i64 n_parts,                   \
                             const int* __restrict__ merges, const double* __restrict__ distances, Real* merged) {     \
    merge_traces<Team>(traces, rows, offsets, n_groups, length, n_parts, merges, distances, merged);                   \
  }                                                                                                                    \
  KERNEL compare_merged_##KIND(const Real* __restrict__ traces, const i64* __restrict__ rows,                          \
                               const i64* __restrict__ offsets, const i64* __restrict__ squares, i64 n_groups,         \
                               i64 length, double zero, double error, const Real* __restrict__ merged,                 \
                               const int* __restrict__ tallies, const int* __restrict__ merges, double* pairs) {       \
    compare_merged<Team>(traces, rows, offsets, squares, n_groups, length, zero, error, merged, tallies, merges,       \
                         pairs);                                                                                       \
  }
LINK_KERNELS(by_warp, Warp, double)
LINK_KERNELS(by_block, Block, double)
LINK_KERNELS(coarse, Block, float)
