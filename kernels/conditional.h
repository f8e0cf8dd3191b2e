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

// `guides` has the cell of each of `guide_count` even levels from `guide_low` on, between the
// first cell and the last.
struct Distribution {
  const Cell* cells;
  const u32* guides;
  u32 size, guide_count;
  double total, guide_low, guide_scale;
};

SG_FN u32 guide_of(const Distribution& law, double level) {
  const double place = (level - law.guide_low) * law.guide_scale + 1.0;
  return (u32)(int)larger(0.0, smaller(place, (double)law.guide_count));
}

// The last cell whose low end is at or under the level, or 0.
SG_FN u32 cell_of(const Distribution& law, double level) {
  const u32 guide = guide_of(law, level);
  u32 cell = law.guides[guide], last = law.guides[guide + 1];
  // Rounding may have chosen the neighbouring guide.
  if (law.cells[cell].low > level) last = cell, cell = 0;
  if (last + 1 < law.size && law.cells[last + 1].low <= level) cell = last, last = law.size - 1;
  while (cell < last) {
    const u32 middle = (cell + last + 1) / 2;
    if (law.cells[middle].low <= level)
      cell = middle;
    else
      last = middle - 1;
  }
  return cell;
}

// F from some level up to `end`: before + (level - low) * slope, rounded down and at most `most`.
struct Line {
  double low, slope, before, most, end;
};

SG_FN Line line_within(const Cell& at) {
  return {at.low, at.slope, (double)(long long)at.before, (double)(long long)(at.before + at.mass), at.high};
}

SG_FN Line line_at(const Distribution& law, double level) {
  const u32 cell = cell_of(law, level);
  const Line line = line_within(law.cells[cell]);
  const double before = line.before, after = line.most;
  if (level < line.low) return {0.0, 0.0, before, before, line.low};
  if (level < line.end) return line;
  return {0.0, 0.0, after, after, cell + 1 < law.size ? law.cells[cell + 1].low : 1e308};
}

SG_FN u64 mass_at(const Distribution& law, double level) {
  const Line line = line_at(law, level);
  return (u64)(long long)smaller(line.before + (double)(long long)((level - line.low) * line.slope), line.most);
}

// A level in float32, rounded down. Such bounds tell cheaply that most points raise no level.
SG_FN float single_under(double x) {
  if (x < -1e38) return as_float(0xFF800000u);  // minus infinity
  return (float)smaller(x - larger(x, -x) * 2e-7 - 1e-37, 1e38);
}
SG_FN float single_over(double x) { return -single_under(-x); }

// Just under the law's support, so that lower points cost nothing.
SG_FN double lowest_level(const Distribution& law) {
  const double low = law.cells[0].low;
  return low - (low < 0 ? -low : low) * 1e-15 - 1e-300;
}

// Where a replicate's iteration stands. What a turn adds is the cascade's backlog, and the
// first turn's is its trigger.
struct Iteration {
  u64 step, turns, sum, trigger, least, growth;
};

SG_FN double barrier_of(const Params& params, const Distribution& law, u64 sum, double shift) {
  return barrier(params, (double)sum / law.total, shift);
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
