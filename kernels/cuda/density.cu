// The histogram of the living particles' positions, for replicate 0.
#include "warp.cuh"

// Row i of `values` is particle first + i. With `whole` it is Z at every step, to which the start
// is added. Otherwise it is X_0 + Z at `steps`. `counts` has a row for each of `steps`, and its
// column j counts the positions that have j edges at or under them.
#define SG_BINS                                                                                   \
  u32 first, u32 rows, u32 columns, u32 whole, const float *ends, const double *given,            \
      const int *hit_steps, const u32 *steps, u32 times, const double *common,            \
      const double *edges, u32 bins, u32 *counts

template <class Real>
SG_FN void bin(const Real* values, SG_BINS) {
  SG_WARP_LOOP(i, (u64)rows * times) {
    const u32 row = (u32)(i / times), time = (u32)(i % times), particle = first + row;
    const bool alive = row < rows && (u32)hit_steps[particle] > steps[time];  // -1 is never.
    u32 under = 0;
    if (alive) {
      double position = values[(u64)row * columns + (whole ? steps[time] : time)];
      if (whole) position += given ? given[particle] : (double)ends[particle];
      position += common[time];
      for (u32 over = bins + 1; under < over;) {
        const u32 middle = (under + over) / 2;
        if (edges[middle] <= position)
          under = middle + 1;
        else
          over = middle;
      }
    }
    claim_by_key(counts, time * ((u64)bins + 2) + under, alive);
  }
}

SG_KERNEL(256) bin_single(const float* values, SG_BINS) {
  bin(values, first, rows, columns, whole, ends, given, hit_steps, steps, times, common, edges, bins, counts);
}

SG_KERNEL(256) bin_double(const double* values, SG_BINS) {
  bin(values, first, rows, columns, whole, ends, given, hit_steps, steps, times, common, edges, bins, counts);
}
