// The arithmetic of a network. It mirrors stefan_gpu/_backends/network/job.py.
//
// A particle's path holds only its own noise, in a unit that gives every node's noise the same
// variance. The drift, the common path and the debtors' failures move the node's barrier instead.
// Particle j of node i has the number i * particles + j, which selects its random draws.
#pragma once
#include "bridge.h"
#include "initial.h"

// Where a node's paths start.
enum StartKind : u32 {
  AT_POINT,       // at 0, because the barrier has taken the node's starting point
  FROM_LAW,       // at draws from a quantile table
  FROM_POSITIONS  // at the user's positions
};

// Lengths are in the user's units, unless a comment says otherwise.
struct Node {
  double point;      // where the node starts, apart from what its paths hold
  double drift;      // over the whole horizon
  double loading;    // on the common path
  double raise;      // of the barrier after step 0, for continuous monitoring
  double quantum;    // the length of one unit of pressure
  double per_unit;   // converts a length to the unit of the paths
  double law_scale;  // converts a value of the quantile table to the unit of the paths
  u64 first_value;   // the node's first cell in the quantile tables, or its first position
  u32 start_kind;
  u32 law;         // the number of its quantile table
  u32 common_row;  // the version of the common path that it feels
  u32 noisy;       // 0 if its volatility is 0, so that its paths stand still
};

// A node's pressure is the sum of the weights of its debtors' failed particles. It is a whole
// number, so the order of the additions cannot change it.
struct Network {
  const Node* nodes;
  const u64* first_edges;  // The edges of debtor j are first_edges[j] up to first_edges[j + 1].
  const u32* creditors;
  const u64* weights;
  Quantiles laws;  // all the tables, one after another
  const float* positions;
  const double* common;  // with shape (replicates or 1, common_rows, steps + 1)
  u64 common_stride;     // between replicates, or 0 if they share the common path
  u32 common_rows;
  u32 node_count;
};
static_assert(sizeof(Node) == 80 && sizeof(Network) == 96, "they must match their NumPy dtypes");

// The step of a particle that has not failed. The host reads it as -1.
enum : u32 { SURVIVES = 0xFFFFFFFFu };

// `particle` counts within the node, and `word` is the first of its end words.
SG_FN float start_in_node(const Params& params, const Network& network, const Node& node, u32 particle,
                          u32 word) {
  if (node.start_kind == AT_POINT) return 0.0f;
  if (node.start_kind == FROM_POSITIONS) return network.positions[node.first_value + particle];
  const Quantiles& all = network.laws;
  const u64 guide_size = (1ull << (32 - GUIDE_SHIFT)) + 1;
  const Quantiles table = {all.knots + node.first_value, all.base + node.first_value,
                           all.slope + node.first_value, all.guide + node.law * guide_size};
  const double start = initial_position(params, table, particle, word) * node.law_scale;
  if (start == 0.0) return 0.0f;
  // These are the bounds of single_positions in stefan_gpu/_backends/job.py.
  const double size = smaller(larger(larger(start, -start), 0x1p-60), 0x1p60);
  return (float)(start < 0.0 ? -size : size);
}

SG_FN const double* common_path(const Params& params, const Network& network, u32 replicate, u32 row) {
  return network.common + replicate * network.common_stride + row * ((u64)params.steps + 1);
}

SG_FN double share_of_horizon(const Params& params, u32 step) { return (double)step / (double)params.steps; }

// A path fails at the first step at which it is at or under this barrier. `time` is a share of the
// horizon. Every operation is monotone, so extreme arguments give a bound that rounding cannot break.
SG_FN double node_barrier(const Node& node, u64 pressure, double time, double common) {
  const double unharmed = node.point + node.drift * time + node.loading * common;
  const double raise = time > 0.0 ? node.raise : 0.0;
  return ((double)pressure * node.quantum - unharmed + raise) * node.per_unit;
}

// A level for pruning. It lies over the barrier by more than the rounding that a float32 path
// gathers on its way down the tree, as SLACK in stefan_gpu/_backends/shifts.py does.
SG_FN float level_over(double barrier) {
  const double level = smaller(larger(barrier, -0x1p62), 0x1p62);
  return (float)(level + larger(level, -level) * 0x1p-18 + 0x1p-100);
}
