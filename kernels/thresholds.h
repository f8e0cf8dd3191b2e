// The barrier as a function of the absorbed count, and its inverse.
#pragma once
#include "feedback.h"

enum : u32 { NEVER = 0xFFFFFFFFu };

// The smallest count whose barrier reaches `position`, or NEVER.
SG_FN u32 threshold(const Params& params, double position, double shift) {
  if (position <= shift) return 0;
  double estimate = (position - shift) * params.per_length, per_length = params.per_length, lost = 0;
  if (params.knots && estimate < 1e300) {
    // The same on the line of one cell, if the position lies well within that.
    const double n = (double)params.particles, value = estimate / n;
    const Knot* at = cell_reaching(params, value);
    const double margin = 1e-13 * (value + larger(shift, -shift) * per_length / n);
    const bool inside = at->value + margin < value && value < at[1].value - margin;
    lost = n;  // The count of the cell's start is rounded too.
    per_length = inside ? per_length / at->slope : 0;
    estimate = inside ? (at->loss + (value - at->value) / at->slope) * n : n;
  }
  if (estimate < (double)params.particles) {
    // The estimate and the barrier each err by under 4e-16 of their terms, in counts.
    const u32 below = (u32)estimate;
    const double excess = estimate - (double)below, size = larger(position, -position) + larger(shift, -shift);
    const double doubt = 2e-15 * (size * per_length + lost);
    if (doubt < excess && excess < 1.0 - doubt) return below + 1;
  }
  // The position is close to a tie, or out of reach.
  if (position > barrier(params, params.particles, shift)) return NEVER;
  // Every position that a step of f sweeps over may tie with one count. So the bisection first
  // tries the count nearest to the estimate and then its neighbour, which usually ends it.
  u32 below = 0, reaching = params.particles;
  u32 guess = estimate < (double)params.particles ? (u32)(estimate + 0.5) : 0;
  for (u32 turn = 0; reaching - below > 1; ++turn) {
    const bool is_guess = turn < 2 && below < guess && guess < reaching;
    const u32 middle = is_guess ? guess : below + (reaching - below) / 2;
    if (position <= barrier(params, middle, shift)) {
      reaching = middle;
      guess = middle - 1;
    } else {
      below = middle;
      guess = middle + 1;
    }
  }
  return reaching;
}

// A delay makes the shift depend on steps that are still open. A record then holds its position,
// rounded down to float32 so that a tie stays one, until its own step is resolved. A positive
// position stays positive, so that a barrier at 0 does not reach it.
//
// A GPU flushes subnormal float32 numbers to zero, even in a conversion. These two functions
// therefore treat a subnormal number as a whole multiple of 2^-149, in float64.
enum : u32 { SIGN_BIT = 0x80000000u, LEAST_NORMAL_BITS = 0x00800000u };

SG_FN u32 position_bits(double position) {
  const double multiples = larger(position, -position) * 0x1p149;
  if (multiples < (double)LEAST_NORMAL_BITS) {
    const u32 whole = (u32)multiples;
    if (position > 0) return larger(whole, 1u);
    return SIGN_BIT | (whole + ((double)whole < multiples));
  }
  const float near = (float)position;
  if (!((double)near > position)) return as_bits(near);
  return near > 0.0f ? as_bits(near) - 1 : as_bits(near) + 1;
}

SG_FN double position_of(u32 bits) {
  const u32 size = bits & ~SIGN_BIT;
  if (size >= LEAST_NORMAL_BITS) return as_float(bits);
  return (double)size * (bits & SIGN_BIT ? -0x1p-149 : 0x1p-149);
}

SG_FN double shift_at(const Params& params, u32 replicate, u32 step) {
  return params.shifts ? params.shifts[(u64)replicate * (params.steps + 1) + step] : params.shift;
}

// What a record holds at a step after the first.
SG_FN u32 record_word(const Params& params, double position, u32 replicate, u32 step) {
  if (params.echoes) return position_bits(position);
  return threshold(params, position, shift_at(params, replicate, step));
}

// From such a word to its threshold, where there is a delay.
SG_FN u32 late_threshold(const Params& params, u32 word, u32 replicate, u32 step) {
  return threshold(params, position_of(word), with_past(params, replicate, step, shift_at(params, replicate, step)));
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

SG_FN float shift_below(const Params& params, u32 replicate, u32 step) {
  const float up = shift_above(params, replicate, step, step);
  // This takes back four times the slack that `up` was given: see stefan_gpu/_backends/shifts.py.
  return params.peaks ? up - larger(larger(up, -up) * 0x1p-16f, 0x1p-98f) : params.shift_down;
}
