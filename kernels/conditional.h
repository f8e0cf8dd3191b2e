// The scheme with the initial position integrated out.
//
// A particle has hit by step k if X_0 is at or under its path's `level`: the highest that
// barrier - Z has been. So the count is the sum of F(level) over the paths. F is a whole
// number, so the sum is the same in any order, and the iteration from below ends exactly.
#pragma once
#include "feedback.h"

// Mirrors CELL in stefan_gpu/_backends/job.py.
struct Cell {
  double low, high, slope;
  u64 before, mass;
};

struct Distribution {
  const Cell* cells;
  u32 size;
  double total;
};

struct Reach {
  double level;
  u64 mass;  // F(level)
  u32 cell;  // the last whose low end is at or under the level, or 0
};

// Just under the law's support, so that lower points cost nothing.
SG_FN Reach no_reach(const Distribution& law) {
  const double low = law.cells[0].low;
  return {low - (low < 0 ? -low : low) * 1e-15 - 1e-300, 0, 0};
}

// Raises a path's level, and returns what that adds to the sum.
SG_FN u64 raise_level(const Distribution& law, Reach& reach, double level) {
  u32 cell = reach.cell, stride = 1;
  for (; cell + stride < law.size && law.cells[cell + stride].low <= level; stride *= 2) cell += stride;
  while (stride /= 2)
    if (cell + stride < law.size && law.cells[cell + stride].low <= level) cell += stride;
  const Cell& at = law.cells[cell];
  const u64 part = level < at.low     ? 0
                   : level >= at.high ? at.mass
                                      : smaller((u64)(long long)((level - at.low) * at.slope), at.mass);
  const u64 added = at.before + part - reach.mass;
  reach = {level, at.before + part, cell};
  return added;
}

// Where a replicate's iteration stands. What a turn adds is the cascade's backlog, and the
// first turn's is its trigger.
struct Iteration {
  u64 step, turns, sum, trigger, least, growth;
};

SG_FN double barrier_of(const Params& params, const Distribution& law, u32 replicate,
                        const Iteration& now, const double* shifts) {
  const double shift = with_past(params, replicate, (u32)now.step, shifts[now.step]);
  return barrier(params, (double)now.sum / law.total, shift);
}

// The count that the boundary has felt at a step that has ended.
SG_FN double felt_count(const Params& params, const Distribution& law, const Iteration& now) {
  return (double)(params.implicit ? now.sum : now.sum - now.trigger) / law.total;
}

// Returns whether the step has ended.
SG_FN bool enter_turn(const Params& params, Iteration& now, u64 added) {
  if (now.turns++ == 0) now.trigger = now.least = added;
  now.least = smaller(now.least, added);
  now.growth = larger(now.growth, added - now.least);
  now.sum += added;
  return added == 0 || !params.implicit;
}

// `out` has the sum, the trigger and the growth of each step.
SG_FN void write_step(const Iteration& now, u64* out) {
  out[3 * now.step] = now.sum;
  out[3 * now.step + 1] = now.trigger;
  out[3 * now.step + 2] = now.growth;
}

// A step of more turns crawls along a critical plateau. The kernels then give its replicate up, and
// stefan_gpu/_backends/numpy/conditional.py leaps along it.
enum : u32 { MOST_TURNS = 4096 };
SG_FN void give_up(const Params& params, u64* out) { out[3 * (u64)params.steps] = ~0ull; }

SG_FN Iteration next_step(const Iteration& now) { return {now.step + 1, 0, now.sum, 0, 0, 0}; }
