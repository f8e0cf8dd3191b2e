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
    // The estimate and the barrier each err by under 4e-16 of the position, in counts.
    const u32 below = (u32)estimate;
    const double excess = estimate - (double)below, doubt = 2e-15 * position * params.per_length;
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

// Float32 bounds on the barrier from step 1 on, for loops that must not use float64.
SG_FN float barrier_above(const Params& params, u32 count) {
  return to_float(count) * params.rate_up + params.shift_up;
}
SG_FN float barrier_below(const Params& params, u32 count) {
  return to_float(count) * params.rate_down + params.shift_down;
}
