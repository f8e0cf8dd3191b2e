// A guess low <= count <= high over some steps, and what came of it.
// Mirrors stefan_gpu/_backends/window.py.
#pragma once
#include "thresholds.h"

// One row per replicate: first step, length (0 when idle), count so far, low[], high[], and as
// floats a bound under the boundary of each low and over that of each high.
struct Window {
  u32 replicate, first, length, absorbed;
  const u32 *low, *high, *floor, *ceiling;
};

SG_FN Window read_window(const u32* rows, u32 width, u32 replicate) {
  const u32* row = rows + (u64)replicate * (3 + 4 * (u64)width);
  return {replicate, row[0], row[1], row[2], row + 3, row + 3 + width, row + 3 + 2 * (u64)width,
          row + 3 + 3 * (u64)width};
}

SG_FN u32 last_step(const Window& window) { return window.first + window.length - 1; }

// Whether any of the steps begin + 1..end lies in the window.
SG_FN bool overlaps(const Window& window, u32 begin, u32 end) {
  return begin < end && end >= window.first && begin < last_step(window);
}

// Points at or under the ceiling are recorded. This is its highest at the steps begin + 1..end,
// some of which are in the window. The guessed count does not fall.
SG_FN float ceiling_over(const Params& params, const Window& window, u32 begin, u32 end) {
  const u32 first = larger(begin + 1, window.first), last = smaller(end, last_step(window));
  return as_float(window.ceiling[last - window.first]) + shift_above(params, window.replicate, first, last);
}

SG_FN float ceiling_at(const Params& params, const Window& window, u32 step) {
  return ceiling_over(params, window, step - 1, step);
}

// A path is dropped after its first point at or under the floor.
SG_FN float floor_at(const Params& params, const Window& window, u32 step) {
  return as_float(window.floor[step - window.first]) + shift_below(params, window.replicate, step);
}

// One row per replicate: steps resolved, status, a detail, then each step's count.
enum : u32 { RESOLVED, STATUS, DETAIL, COUNTS };
enum Status : u32 {
  INSIDE,    // the guess held
  ABOVE,     // the next step passes the ceiling and is left untouched
  BELOW,     // the last resolved step fell short of the floor
  CROWDED,   // GPU only: the next step has DETAIL records, too many for one block
  OVERFLOW_  // GPU only: DETAIL records did not fit and nothing was resolved
};

SG_FN u32* outcome_row(u32* rows, u32 width, u32 replicate) {
  return rows + (u64)replicate * (COUNTS + (u64)width);
}
