// Linking traces within groups, as directLFQ does.
//
// The variances of all pairs are independent, and get a team each. The merges of a group follow one
// another, so they get a team per group. Group g has the traces `rows[offsets[g]:offsets[g + 1]]`, and
// its square matrix of variances starts at `squares[g]`.

// Of the difference, where both have a value; infinite if nowhere.
template <class Team> DEVICE double variance_between(const double* a, const double* b, i64 length, double zero) {
  unsigned count = 0;
  double total = 0, squares = 0;
  for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
    const double difference = a[i] - b[i];
    if (is_value(difference)) ++count, total += difference, squares += difference * difference;
  }
  count = Team::reduce(count, Sum());
  if (!count) return infinity();
  const double mean = Team::reduce(total, Sum()) / count, variance = Team::reduce(squares, Sum()) / count - mean * mean;
  return variance < zero ? 0 : variance;
}

template <class Team>
DEVICE void pair_variances(const double* traces, const i64* rows, const i64* offsets, const i64* squares, i64 n_groups,
                           i64 length, double zero, double* variances) {
  for (i64 cell = Team::in_grid(); cell < squares[n_groups]; cell += Team::per_grid()) {
    i64 group = 0;
    for (i64 end = n_groups; end - group > 1;) {
      const i64 middle = (group + end) / 2;
      if (squares[middle] <= cell) group = middle;
      else end = middle;
    }
    const i64 first = offsets[group], size = offsets[group + 1] - first;
    const i64 i = (cell - squares[group]) / size, j = (cell - squares[group]) % size;
    if (i > j) continue;
    const double *a = traces + rows[first + i] * length, *b = traces + rows[first + j] * length;
    const double variance = i == j ? infinity() : variance_between<Team>(a, b, length, zero);
    if (Team::rank() == 0) variances[cell] = variances[squares[group] + j * size + i] = variance;
  }
}

// Sets a shift of 0 for the traces that can be reached from the first one with the most partners, else NaN.
template <class Team> DEVICE void mark_connected(const double* variance, int size, int* joining, double* shifts) {
  i64 best = -1;
  for (int i = Team::rank(); i < size; i += Team::SIZE) {
    int n_partners = 0;
    for (int j = 0; j < size; ++j) n_partners += variance[(i64)j * size + i] < infinity();
    best = Most()(best, (i64)n_partners * size + (size - 1 - i));
  }
  const int hub = size - 1 - (int)(Team::reduce(best, Most()) % size);
  for (int i = Team::rank(); i < size; i += Team::SIZE) shifts[i] = i == hub ? 0 : not_a_number();
  int n_joining;
  do {
    Team::sync();
    n_joining = 0;
    for (int i = Team::rank(); i < size; i += Team::SIZE) {
      bool touches = false;
      for (int j = 0; j < size; ++j) touches |= is_value(shifts[j]) && variance[(i64)j * size + i] < infinity();
      n_joining += joining[i] = touches && !is_value(shifts[i]);
    }
    Team::sync();
    for (int i = Team::rank(); i < size; i += Team::SIZE) {
      if (joining[i]) shifts[i] = 0;
    }
  } while (Team::reduce(n_joining, Sum()));
}

// The cell of the least variance among connected traces, the first on a tie; -1 if no pair is left.
template <class Team> DEVICE i64 closest_pair(const double* variance, int size, const double* shifts) {
  const i64 n_cells = (i64)size * size;
  double own = infinity();
  i64 own_cell = n_cells;
  for (i64 cell = Team::rank(); cell < n_cells; cell += Team::SIZE) {
    if (variance[cell] < own && is_value(shifts[cell / size])) own = variance[cell], own_cell = cell;
  }
  const double least = Team::reduce(own, Least());
  return least < infinity() ? Team::reduce(own == least ? own_cell : n_cells, Least()) : -1;
}

template <class Team>
DEVICE void link_groups(const double* traces, const i64* rows, const i64* offsets, const i64* squares, i64 n_groups,
                        i64 length, double zero, double* variances, double* all_merged, int* tallies,
                        double* all_shifts) {
  for (i64 group = Team::in_grid(); group < n_groups; group += Team::per_grid()) {
    const i64 first = offsets[group];
    const int size = (int)(offsets[group + 1] - first);
    if (!size) continue;
    double *variance = variances + squares[group], *merged = all_merged + first * length, *shifts = all_shifts + first;
    int *counts = tallies + 2 * first, *merged_into = counts + size;
    const auto original = [&](int i) { return traces + rows[first + i] * length; };
    // A trace is copied to `merged` only once something has been merged into it.
    const auto current = [&](int i) { return counts[i] > 1 ? merged + i * length : original(i); };

    mark_connected<Team>(variance, size, counts, shifts);
    for (int i = Team::rank(); i < size; i += Team::SIZE) counts[i] = 1, merged_into[i] = i;
    while (true) {
      Team::sync();
      const i64 cell = closest_pair<Team>(variance, size, shifts);
      if (cell < 0) break;
      const int row = (int)(cell / size), column = (int)(cell % size);
      const int anchor = counts[row] >= counts[column] ? row : column, other = row + column - anchor;
      const double *kept = current(anchor), *added = original(other);
      const double distance = median_difference<Team>(kept, current(other), length);
      const double kept_share = (double)counts[anchor] / (counts[anchor] + counts[other]);
      const double added_share = (double)counts[other] / (counts[anchor] + counts[other]);
      Team::sync();  // everything is read before anything changes

      for (i64 i = Team::rank(); i < length; i += Team::SIZE) {
        const double a = kept[i], b = added[i] + distance, mean = a * kept_share + b * added_share;
        merged[anchor * length + i] = is_value(mean) ? mean : is_value(a) ? a : b;
      }
      for (int i = Team::rank(); i < size; i += Team::SIZE) {
        variance[(i64)other * size + i] = variance[(i64)i * size + other] = infinity();
        if (merged_into[i] == other) merged_into[i] = anchor, shifts[i] += distance;
        if (i == anchor) ++counts[i];
      }
      Team::sync();
      for (int i = 0; i < size; ++i) {
        if (variance[(i64)anchor * size + i] == infinity()) continue;
        const double fresh = variance_between<Team>(current(anchor), current(i), length, zero);
        Team::sync();  // all have seen the old variance
        if (Team::rank() == 0) variance[(i64)anchor * size + i] = variance[(i64)i * size + anchor] = fresh;
      }
    }
  }
}

KERNEL variances_by_warp(const double* __restrict__ traces, const i64* __restrict__ rows,
                         const i64* __restrict__ offsets, const i64* __restrict__ squares, i64 n_groups, i64 length,
                         double zero, double* __restrict__ variances) {
  pair_variances<Warp>(traces, rows, offsets, squares, n_groups, length, zero, variances);
}

KERNEL variances_by_block(const double* __restrict__ traces, const i64* __restrict__ rows,
                          const i64* __restrict__ offsets, const i64* __restrict__ squares, i64 n_groups, i64 length,
                          double zero, double* __restrict__ variances) {
  pair_variances<Block>(traces, rows, offsets, squares, n_groups, length, zero, variances);
}

// Threads pass values to each other through the outputs, so those must not be declared __restrict__.
KERNEL link_by_warp(const double* __restrict__ traces, const i64* __restrict__ rows, const i64* __restrict__ offsets,
                    const i64* __restrict__ squares, i64 n_groups, i64 length, double zero, double* variances,
                    double* merged, int* tallies, double* shifts) {
  link_groups<Warp>(traces, rows, offsets, squares, n_groups, length, zero, variances, merged, tallies, shifts);
}

KERNEL link_by_block(const double* __restrict__ traces, const i64* __restrict__ rows, const i64* __restrict__ offsets,
                     const i64* __restrict__ squares, i64 n_groups, i64 length, double zero, double* variances,
                     double* merged, int* tallies, double* shifts) {
  link_groups<Block>(traces, rows, offsets, squares, n_groups, length, zero, variances, merged, tallies, shifts);
}
