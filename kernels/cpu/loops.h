// The vectorised loops. loops.cpp is compiled once for each instruction set.
#pragma once
#include "../bisection.h"
#include "../bridge.h"
#include "../conditional.h"
#include "../spectrum.h"

// Loops run whole vectors, so every array has this many spare items at its end.
enum : u32 { PADDING = 64 };
// Items that go through one stage of a draw before the next begins. As one loop, the
// stages make a chain too long for the processor to overlap with the next item's.
enum : u32 { STRIP = 256 };
// The id of an item whose path has been dropped.
enum : u32 { DROPPED = 0xFFFFFFFFu };

// Paths over one span. Without `ids`, the particles are first, first + 1, ...
struct Segments {
  const u32* ids;
  u32 first;
  const float *left, *right;
  u32 count;
};

// Paths over one span, with their values at its five cuts.
struct List {
  u32* ids;
  u32* origin;  // each item's place in the list that it was selected from
  float* value[5];
  u32 count;
};

// Picks the segments that may touch the level `high`, and stay clear of the level `low`.
struct Band {
  float low;  // -infinity to pick all that may touch `high`
  float high, reach;
};

// Some particles of one replicate, to be bisected within `limits`.
struct Bisecting {
  const Filters& filters;
  const float *factor, *limits;
  float top;  // the highest ceiling
  u32 replicate, first, count;
  const float* starts;
  const u8* gone;  // or null
  // Takes a particle's Z at step + i, for each bit i.
  void (*found)(void* sink, u32 particle, float start, u32 step, const float* z, u32 bits);
  void* sink;
};

// Consecutive paths of a conditional run at consecutive steps. The first path's number must be a
// multiple of WIDEST_VECTOR, and so many paths are always written together.
struct Tile {
  u32 replicate, first, count, first_step, last_step;
  float* rows;  // one for each of those steps, with a column for each path of the replicate
  u64 stride;
};

enum : u32 { WIDEST_VECTOR = 32 };
// Under a run of steps, a coarser level has at most half as many points or normals and these.
enum : u32 { CONE_MARGIN = COARSE_SPANS + 4 * MAX_HALF + 4 };

// The working space for so many steps of a vector of bisected paths: two levels and their normals.
constexpr u64 cone_floats(u32 steps) { return 3 * (u64)(steps / 2 + CONE_MARGIN) * WIDEST_VECTOR; }

// The paths that may rise in one step of conditional sampling, each on the Line of its level.
struct Risers {
  double *z, *low, *slope, *before, *most, *end, *mass;
  u32 count;
};

struct Loops {
  const char* name;
  // The bits of each initial position, and each path's increment over the whole grid.
  void (*draw)(const Params&, u32 replicate, u32 first, u32 count, u32* words, float* increments);
  // Appends the segments that may touch `level`.
  void (*select)(const Segments&, float level, float reach, List& to);
  // Appends the segments in a band. They must have ids, and their places count from `first`.
  void (*select_band)(const Segments&, const Band&, List& to);
  // Fills the inner values, except in a half that holds none of the steps from..to.
  void (*refine)(const Params&, u32 replicate, const Span&, const Quarters&, u32 from, u32 to, List&);
  // The same for all three inner cuts of up to STRIP paths from `first` on, a multiple of STRIP.
  void (*split)(const Params&, u32 replicate, u32 first, u32 count, const Span&, const Quarters&,
                float* const* values);
  // Every step of particle 0 in each of so many replicates, given its ends. `out` has a row for each.
  void (*lone_paths)(const Params&, u32 replicates, const float* starts, const float* ends, float* out);
  // Raises their masses to those of this barrier. Returns what that adds to their sum.
  u64 (*raise)(const Distribution&, const Risers&, double barrier);
  // The places of the items with a value at or under `level` at one of four cuts.
  u32 (*dipping)(const float* const* values, u32 count, float level, u32* places);
  // The same for a[i] + b[i].
  u32 (*sums_under)(const float* a, const float* b, u32 count, float level, u32* places);
  // The lowest and the highest of one or more values.
  void (*extremes)(const double* values, u32 count, double& lowest, double& highest);
  // One row of a transform. `scratch` holds 8 * (quarter + PADDING) floats.
  void (*spectrum)(const Params&, u32 replicate, u32 pair, const float* weights, u32 quarter,
                   float* scratch, Complex* row);
  // Returns how many midpoints it made.
  u64 (*bisect)(const Params&, const Bisecting&);
  // Z at one step of the bisected paths of these particles.
  void (*bisect_step)(const Params&, const Filters&, const float* factor, u32 replicate, u32 step,
                      const u32* particles, u32 count, float* z);
  // Z throughout a tile. `room` holds `cone_floats` of its steps, and is aligned to 64 bytes.
  void (*bisect_steps)(const Params&, const Filters&, const float* factor, const Tile&, float* room);
  // Philox and nothing else: the limit that `refine` is measured against.
  void (*bare_philox)(const u32* counter, const u32* key, u32 count, u32* sum);
  void (*normals)(const u32* words, u32 count, float* to);
};

extern const Loops PORTABLE_LOOPS, AVX2_LOOPS, AVX512_LOOPS;
