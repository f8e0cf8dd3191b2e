// Fractional paths by local bisection. stefan_gpu/_solvers/paths/bisection.py makes the filters.
//
// No midpoint depends on another of its own level, so a point is a function of its counters
// alone, whatever else is refined. Only spans near the barrier are (Walter and Wiese, 2019).
#pragma once
#include "normal.h"
#include "streams.h"

enum : u32 { COARSE_SPANS = 32, TAPS = 5, MAX_HALF = 32, MAX_LEVELS = 19 };

// Mirrors FILTERS in stefan_gpu/_backends/paths.py.
struct Filters {
  u32 levels;   // bisections from the coarse grid to the run's
  u32 half;     // a midpoint's neighbours on each side
  u32 spans;    // of the coarse grid
  u32 margin;   // coarse points beyond each end
  u32 normals, points, row;  // the coarse factor's size, and the length of its padded rows
  u32 used[12];              // for each 16 points, the normals past which the factor is 0
  float weights[MAX_HALF];
  float taps[MAX_LEVELS][TAPS];
  float reach[MAX_LEVELS];  // how far the path may dip under a span's lower end
  // The same for the quarters of the whole grid, whose ends need only four normals.
  float scout[5][4], scout_reach;
};

// Normals 4 * node to 4 * node + 3 of the coarse grid.
template <class U>
SG_FN Words<U> coarse_words(const Params& params, u32 replicate, U particle, u32 node) {
  if (4 * node >= sobol_normals(params))
    return random_words(params, replicate, COARSE, particle, U(node));
  Words<U> drawn;
  SG_UNROLL
  for (u32 w = 0; w < 4; ++w)
    drawn.word[w] = sobol_normal_word(params, replicate, 4 * node + w, particle);
  return drawn;
}

// Span i of a level has word `slot % 4` of node `slot / 4`. Spans in the margin have i < 0.
SG_FN u32 midpoint_slot(u32 level, int span) { return (level << 26) + (u32)(span + 256); }

// Whether the path is sure to stay over `ceiling` throughout.
template <class F>
SG_FN auto scouted_clear(const Filters& filters, F start, const F* z, float ceiling)
    -> decltype(start > start) {
  const F level(ceiling + filters.scout_reach);
  auto clear = start > level;
  SG_UNROLL
  for (u32 i = 0; i < 4; ++i) {
    F point(filters.scout[0][i]);
    SG_UNROLL
    for (u32 j = 0; j < 4; ++j) point = point + z[j] * filters.scout[j + 1][i];
    clear = clear & (start + point > level);
  }
  return clear;
}

// `left` points at the span's first point, and `z` at its own normal. `load` reads one or a vector.
template <class Point, class Load>
SG_FN auto midpoint(const Filters& filters, u32 level, const Point* left, const Point* z, Load load)
    -> decltype(load(z)) {
  const float* taps = filters.taps[level];
  auto sum = load(z) * taps[0];
  SG_UNROLL
  for (int j = 1; j < (int)TAPS; ++j) sum = sum + (load(z - j) + load(z + j)) * taps[j];
  for (int j = (int)filters.half - 1; j >= 0; --j)
    sum = sum + (load(left - j) + load(left + 1 + j)) * filters.weights[j];
  return sum;
}

template <class F>
SG_FN auto stays_over(F start, F left, F right, float reach, F limit) -> decltype(start > start) {
  return (start + (left - F(reach)) > limit) & (start + (right - F(reach)) > limit);
}

// The midpoints that a run of spans needs on each side, with `rest` levels to come after them.
SG_FN int midpoint_margin(const Filters& filters, u32 rest) {
  return (int)(filters.half - (filters.half >> smaller(rest, 8u)));
}

// What a level holds: points from `base` on, and the spans next..end - 1 still to look at.
struct Stretch {
  int base, next, end;
};

// Reports one path's points under the ceilings, in order of time, up to its first under a floor.
// `limits` has every level's floors and then its ceilings. `lanes` does the loops:
//   values(level)                           the level's buffer, with the coarse points at level 0
//   dips(left, right, reach, limits, count) a bit for each of up to 32 spans that may reach its limit
//   bisect(level, from, first, count)       fills the next level from `count` spans
//   found(step, points, bits)               takes up to 32 points of the run's grid
//   keep(level, stretch), kept(level)       a stack
template <class Lanes>
SG_FN void descend(const Filters& filters, const float* limits, Lanes& lanes) {
  const u32 levels = filters.levels;
  Stretch at = {-(int)filters.margin, 0, (int)filters.spans};
  u32 level = 0, last_level = 0;  // The levels before the last have only later spans left.
  for (bool fresh = true;;) {
    const float* points = lanes.values(level) - at.base;
    const float* floors = limits + (COARSE_SPANS << level) - COARSE_SPANS;
    const float* ceilings = floors + (2 * COARSE_SPANS << levels);
    for (int i = at.next; fresh && i < at.end; i += 32) {
      const float* right = points + i + 1;
      if (const u32 sunk = lanes.dips(right, right, 0.0f, floors + i, at.end - i)) {
        at.end = i + (int)lowest_bit(sunk) + 1;
        last_level = level;
      }
    }
    u32 near = 0;
    for (; at.next < at.end; at.next += 32) {
      const float* right = points + at.next + 1;
      const bool finest = level == levels;
      near = lanes.dips(right - !finest, right, finest ? 0.0f : filters.reach[level],
                        ceilings + at.next, at.end - at.next);
      if (near && !finest) break;
      if (near) lanes.found((u32)at.next + 1, right, near);
    }
    fresh = at.next < at.end;
    if (!fresh) {
      if (level == last_level) return;
      at = lanes.kept(--level);
      continue;
    }
    // Spans that lie close together are bisected as one run, which pays for its margin once.
    const int first = at.next + (int)lowest_bit(near), most = smaller(at.end, first + Lanes::RUN);
    while (near) {
      at.next += (int)highest_bit(near) + 1;
      near = at.next < most ? lanes.dips(points + at.next, points + at.next + 1, filters.reach[level],
                                         ceilings + at.next, most - at.next)
                            : 0;
    }
    const int margin = midpoint_margin(filters, levels - level - 1), from = first - margin;
    lanes.bisect(level, points + from, from, at.next + margin - from);
    lanes.keep(level++, at);
    at = {2 * from, 2 * first, 2 * at.next};
  }
}
