// The barrier as a function of the absorbed count, and its inverse.
#pragma once
#include "params.h"

enum : u32 { NEVER = 0xFFFFFFFFu };

SG_FN double barrier(const Params& params, u32 count, double shift) {
  return params.alpha * (double)count / (double)params.particles + shift;
}

// The smallest count whose barrier reaches `position`, or NEVER.
SG_FN u32 threshold(const Params& params, double position, double shift) {
  if (position <= shift) return 0;
  const double estimate = (position - shift) * params.per_length;
  if (estimate < (double)params.particles) {
    // The estimate and the barrier each err by under 4e-16 of their terms, in counts.
    const u32 below = (u32)estimate;
    const double excess = estimate - (double)below, size = larger(position, -position) + larger(shift, -shift);
    const double doubt = 2e-15 * size * params.per_length;
    if (doubt < excess && excess < 1.0 - doubt) return below + 1;
  }
  // The position is close to a tie, or out of reach.
  if (position > barrier(params, params.particles, shift)) return NEVER;
  u32 below = 0, reaching = params.particles;
  while (reaching - below > 1) {
    const u32 middle = below + (reaching - below) / 2;
    if (position <= barrier(params, middle, shift))
      reaching = middle;
    else
      below = middle;
  }
  return reaching;
}

SG_FN double shift_at(const Params& params, u32 replicate, u32 step) {
  return params.shifts ? params.shifts[(u64)replicate * (params.steps + 1) + step] : params.shift;
}

// Float32 bounds, for loops that must not use float64. This one holds from step `first` >= 1
// to step `last`, which lie in at most three blocks.
SG_FN float shift_above(const Params& params, u32 replicate, u32 first, u32 last) {
  if (!params.peaks) return params.shift_up;
  const u32 level = highest_bit(last - first + 1), size = 2 * params.peak_span;
  const float* peaks = params.peaks + (u64)replicate * size + (size - (size >> level));
  const u32 from = (first - 1) >> level, to = (last - 1) >> level;
  return larger(larger(peaks[from], peaks[to]), peaks[(from + to) / 2]);
}

SG_FN float barrier_above(const Params& params, u32 count, float shift) {
  return to_float(count) * params.rate_up + shift;
}

SG_FN float barrier_below(const Params& params, u32 count, u32 replicate, u32 step) {
  const float up = shift_above(params, replicate, step, step);
  const float down = params.peaks ? up - larger(up, -up) * 1.52587891e-05f : params.shift_down;
  return to_float(count) * params.rate_down + down;
}
