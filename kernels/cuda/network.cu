// Networks, by sweeps over a window of steps. The grid's y is the replicate.
//
// A sweep places each node's barriers from the failures that are known, lets each path find its
// first hit, and passes the new failures on to the creditors. Hits only move to earlier steps, so
// the sweeps of a window end at the least fixed point.
#include "../network.h"
#include "brownian.cu"

// A node has a slot for each lane of a warp. Slot w belongs to step `first + w` of the window, and
// the last slot holds the pressure with which the next window begins.
enum : u32 { NODE_SLOTS = WARP };

// `ends` has shape (replicates, 2, nodes * particles).
SG_KERNEL(256)
draw_network(const Params* __restrict__ params, const Network* __restrict__ network, float* ends) {
  const u64 total = (u64)params->particles * network->node_count;
  float* starts = ends + blockIdx.y * 2 * total;
  for (u64 i = thread_number(); i < total; i += thread_count()) {
    const Node& node = network->nodes[(u32)i / params->particles];
    const Words<u32> drawn = end_words(*params, blockIdx.y, (u32)i);
    const float start = start_in_node(*params, *network, node, (u32)i % params->particles, drawn.word[0]);
    starts[i] = start;
    starts[total + i] = node.noisy ? start + end_increment(*params, normal(drawn.word[1])) : start;
  }
}

// The highest float32 that is at or under a barrier, so that paths need no float64 to compare with
// it. No path comes closer to 0 than 2^-100 without being 0, which keeps subnormal numbers out.
SG_FN float single_barrier(double barrier) {
  if (-0x1p-100 < barrier && barrier < 0x1p-100) return barrier < 0.0 ? -0x1p-100f : 0.0f;
  const double bounded = smaller(larger(barrier, -0x1p62), 0x1p62);
  const float near = (float)bounded;
  if ((double)near <= bounded) return near;
  return as_float(near > 0.0f ? as_bits(near) - 1 : as_bits(near) + 1);
}

// A warp takes a node. `levels` gets a level over all its barriers, or -infinity if they have not
// risen since the last sweep, which tells its paths that they have nothing to do.
SG_FN void place_nodes(const Params* params, const Network* network, u32 first, u32 last, u32 opening,
                       u64* pressures, u8* harmed, float* barriers, float* levels) {
  const float no_level = as_float(0xFF800000u);
  SG_EACH_WARP(number, network->node_count) {
    const u64 cell = (u64)blockIdx.y * network->node_count + number, slot = cell * NODE_SLOTS + lane();
    float level = no_level;
    if (lanes_where(opening || harmed[cell])) {
      u64 pressure = pressures[slot];
      if (opening) pressures[slot] = pressure = __shfl_sync(ALL_LANES, pressure, NODE_SLOTS - 1);
      const Node& node = network->nodes[number];
      const u32 step = smaller(first + lane(), last);
      const double common = common_path(*params, *network, blockIdx.y, node.common_row)[step];
      const double barrier = node_barrier(node, pressure, share_of_horizon(*params, step), common);
      barriers[slot] = single_barrier(barrier);
      if (first + lane() <= last) level = level_over(barrier);
      for (u32 distance = 1; distance < WARP; distance *= 2)
        level = larger(level, __shfl_sync(ALL_LANES, level, (int)(lane() ^ distance)));
    }
    if (lane() == 0) {
      levels[cell] = level;
      harmed[cell] = 0;
    }
  }
}

SG_KERNEL(256)
place_barriers(const Params* __restrict__ params, const Network* __restrict__ network, u32 first, u32 last,
               u32 opening, u64* pressures, u8* harmed, float* barriers, float* levels) {
  place_nodes(params, network, first, last, opening, pressures, harmed, barriers, levels);
}

struct FirstHit {
  u32 step;      // or SURVIVES
  float value;   // of the path at that step
  float lowest;  // The path stays over this until that step, or else through the window.
};

SG_FN void try_point(FirstHit& hit, u32 step, float value, float barrier) {
  if (value <= barrier) {
    hit.step = step;
    hit.value = value;
  } else {
    hit.lowest = smaller(hit.lowest, value);
  }
}

// Searches the steps `first` up to, and not including, `stop`. Each search goes down from the root to
// the next span that is pruned or has no inner spans, so a thread needs no stack.
SG_FN FirstHit first_hit(const Params& params, u32 replicate, u32 id, bool noisy, float start, float end,
                         u32 first, u32 stop, const float* barriers, float level) {
  FirstHit hit = {SURVIVES, 0.0f, as_float(0x7F800000u)};
  if (!noisy) {
    for (u32 step = first; step < stop && hit.step == SURVIVES; ++step)
      try_point(hit, step, start, barriers[step - first]);
    return hit;
  }
  if (first == 0) try_point(hit, 0, start, barriers[0]);
  for (u32 next = larger(first, 1u); next < stop && hit.step == SURVIVES;) {
    Span span = {1, 0, params.steps};
    float value[5] = {start, 0.0f, 0.0f, 0.0f, end};
    Quarters cuts = {};
    if (descend_to(params, replicate, id, next, span, cuts, value, [&](const Span&) { return level; })) {
      SG_UNROLL
      for (u32 i = 1; i < 5; ++i) {
        const u32 step = cuts.at[i];
        if (step > cuts.at[i - 1] && next <= step && step < stop && hit.step == SURVIVES)
          try_point(hit, step, value[i], barriers[step - first]);
      }
    } else {
      hit.lowest = smaller(hit.lowest, smaller(value[0], value[4]) - square_root(reach_of(params, span)));
    }
    next = span.end + 1;
  }
  return hit;
}

// A thread takes a path, from `first_path` up to `stop_path`. It walks the path again only if the
// node's barrier has come up to the path's lowest point. `changes` counts the failures that each
// slot gains, modulo 2^32. The explicit scheme feels a failure one step later.
SG_FN void walk_paths(const Params* params, const Network* network, u32 first, u32 last, u32 opening,
                      u32 first_path, u32 stop_path, const float* ends, const float* barriers,
                      const float* levels, float* lowest, u32* steps, float* values, u32* changes) {
  const u64 total = (u64)params->particles * network->node_count;
  const float* starts = ends + blockIdx.y * 2 * total;
  for (u64 i = first_path + thread_number(); i < stop_path; i += thread_count()) {
    const u32 number = (u32)i / params->particles;
    const u64 path = blockIdx.y * total + i, cell = (u64)blockIdx.y * network->node_count + number;
    const u32 known = steps[path];
    if (known <= first || (!opening && lowest[path] > levels[cell])) continue;
    const FirstHit hit = first_hit(*params, blockIdx.y, (u32)i, network->nodes[number].noisy, starts[i],
                                   starts[total + i], first, smaller(known, last + 1),
                                   barriers + cell * NODE_SLOTS, levels[cell]);
    lowest[path] = hit.lowest;
    if (hit.step == SURVIVES) continue;
    steps[path] = hit.step;
    values[path] = hit.value;
    u32* slots = changes + cell * NODE_SLOTS + (params->implicit ? 0 : 1);
    atomicAdd(slots + (hit.step - first), 1u);
    if (known != SURVIVES) atomicAdd(slots + (known - first), 0u - 1u);
  }
}

SG_KERNEL(256)
find_hits(const Params* __restrict__ params, const Network* __restrict__ network, u32 first, u32 last,
          u32 opening, u32 first_path, u32 stop_path, const float* ends, const float* barriers,
          const float* levels, float* lowest, u32* steps, float* values, u32* changes) {
  walk_paths(params, network, first, last, opening, first_path, stop_path, ends, barriers, levels, lowest, steps,
             values, changes);
}

// A warp takes a debtor. `last_change` gets the number of this sweep if it found any failure.
SG_FN void pass_on_failures(const Network* network, u32 sweep, u32* changes, u64* pressures, u8* harmed,
                            u32* last_change) {
  const u64 first_cell = (u64)blockIdx.y * network->node_count;
  SG_EACH_WARP(debtor, network->node_count) {
    u32* change = changes + (first_cell + debtor) * NODE_SLOTS + lane();
    if (!lanes_where(*change != 0)) continue;
    const u64 gained = warp_sums(*change);
    *change = 0;
    if (lane() == 0) *last_change = sweep;
    for (u64 edge = network->first_edges[debtor]; edge < network->first_edges[debtor + 1]; ++edge) {
      const u64 cell = first_cell + network->creditors[edge];
      if (gained) atomicAdd(pressures + cell * NODE_SLOTS + lane(), gained * network->weights[edge]);
      if (lane() == 0) harmed[cell] = 1;
    }
  }
}

SG_KERNEL(256)
press_creditors(const Network* __restrict__ network, u32 sweep, u32* changes, u64* pressures, u8* harmed,
                u32* last_change) {
  pass_on_failures(network, sweep, changes, pressures, harmed, last_change);
}

// One block makes the sweeps of a small network, window after window, so the grid has one column.
// It stops after so many `sweeps`. A replicate's row of `progress` has the first step of its window,
// and whether that window has been opened.
SG_KERNEL(256)
march_network(const Params* __restrict__ params, const Network* __restrict__ network, u32 sweeps,
              const float* ends, u64* pressures, u8* harmed, float* barriers, float* levels, float* lowest,
              u32* steps, float* values, u32* changes, u32* progress) {
  __shared__ u32 last_change;
  const u32 paths = params->particles * network->node_count;
  u32* row = progress + 2 * blockIdx.y;
  u32 first = row[0], is_open = row[1];
  if (threadIdx.x == 0) last_change = 0;
  for (u32 sweep = 1; sweep <= sweeps && first <= params->steps; ++sweep) {
    const u32 last = smaller(first + NODE_SLOTS - 2, params->steps);
    place_nodes(params, network, first, last, !is_open, pressures, harmed, barriers, levels);
    __syncthreads();
    walk_paths(params, network, first, last, !is_open, 0, paths, ends, barriers, levels, lowest, steps, values,
               changes);
    __syncthreads();
    pass_on_failures(network, sweep, changes, pressures, harmed, &last_change);
    __syncthreads();
    is_open = last_change == sweep;
    if (!is_open) first = last + 1;
  }
  __syncthreads();
  if (threadIdx.x == 0) {
    row[0] = first;
    row[1] = is_open;
  }
}
