// Brownian paths. The grid's y is the replicate. No float64 here.
#include "../bridge.h"
#include "../initial.h"
#include "../window.h"
#include "records.cuh"

// `ends` has shape (replicates, 2, n). Without `knots`, every replicate starts from `given`.
SG_KERNEL(256)
draw(const Params* __restrict__ params, const u32* knots, const float* base, const float* slope,
     const u32* guide, const float* given, float* ends) {
  const Quantiles table = {knots, base, slope, guide};
  const u64 n = params->particles;
  float* start = ends + blockIdx.y * 2 * n;
  for (u64 i = thread_number(); i < n; i += thread_count()) {
    const Words<u32> drawn = end_words(*params, blockIdx.y, (u32)i);
    const float position = knots ? initial_position(*params, table, (u32)i, drawn.word[0]) : given[i];
    start[i] = position;
    start[n + i] = position + end_increment(*params, normal(drawn.word[1]));
  }
}

// One replicate's paths over a child span of a pool. A pool has ids of shape
// (replicates, capacity) and values of shape (replicates, 5, capacity). The array
// `ends` serves as a pool with two columns, and no ids.
struct Segments {
  const u32* ids;
  const float *left, *right;
  const u8* gone;
  u32 first, count;  // A launch takes those from `first` up to `count`.
};

#define SG_SOURCE                                                                          \
  const u32 *ids, const float *values, const u32 *counts, u64 capacity, u32 columns,       \
      u32 which, u32 node, u32 begin, u32 end, const u8 *gone, u32 first, u32 stop

SG_FN Segments open_source(const Params& params, const u32* ids, const float* values,
                           const u32* counts, u64 capacity, u32 columns, u32 which, const u8* gone,
                           u32 first, u32 stop) {
  const u64 replicate = blockIdx.y;
  const float* left = values + (replicate * columns + which) * capacity;
  return {ids ? ids + replicate * capacity : nullptr, left, left + capacity,
          gone + replicate * params.particles, smaller(first, counts[replicate]),
          smaller(stop, counts[replicate])};
}

// Reads path i, and tells whether it is alive and may touch `level`.
SG_FN bool fetch(const Segments& from, u64 i, float level, float reach, u32& id, float* value) {
  if (i >= from.count) return false;
  value[0] = from.left[i];
  value[4] = from.right[i];
  if (stays_clear(value[0], value[4], level, reach)) return false;
  id = from.ids ? from.ids[i] : (u32)i;
  return !from.gone[id];
}

SG_FN Quarters split(const Params& params, u32 replicate, u32 id, const Span& span, float* value) {
  const Quarters cuts = quarters(params, span);
  const Pins law = pins(params, cuts);
  const Words<u32> drawn = bridge_words(params, replicate, id, span.node);
  value[2] = inner_value(law.middle, value[0], value[4], normal(drawn.word[0]));
  value[1] = inner_value(law.first, value[0], value[2], normal(drawn.word[1]));
  value[3] = inner_value(law.third, value[2], value[4], normal(drawn.word[2]));
  return cuts;
}

SG_FN void enter_child(Span& span, const Quarters& cuts, u32 i, float* value) {
  const float left = pick(value, i), right = pick(value + 1, i);
  value[0] = left;
  value[4] = right;
  span = child(span, cuts, i);
}

// Goes down from `span` towards `step`. Returns false at the first span that stays clear of
// `level_of(span)`. Otherwise it ends at a span whose `cuts` are single steps, with their values.
template <class Level>
SG_FN bool descend_to(const Params& params, u32 replicate, u32 id, u32 step, Span& span, Quarters& cuts,
                      float* value, Level level_of) {
  while (!stays_clear(value[0], value[4], level_of(span), reach_of(params, span))) {
    cuts = split(params, replicate, id, span, value);
    if (span.end - span.begin <= 4) return true;
    enter_child(span, cuts, child_holding(cuts, step), value);
  }
  return false;
}

// Fills a pool with the paths over the target span that may touch each replicate's ceiling.
SG_KERNEL(256)
refine(const Params* __restrict__ params, SG_SOURCE, u32 target_node, u32 target_begin,
       u32 target_end, const float* ceilings, u32* to_ids, float* to_values, u32* to_counts, u64 to_capacity) {
  const u64 replicate = blockIdx.y;
  if (ceilings[replicate] < 0.0f) return;
  const Segments from = open_source(*params, ids, values, counts, capacity, columns, which, gone, first, stop);
  const float shift = shift_above(*params, blockIdx.y, target_begin + 1, target_end);
  const float level = ceilings[replicate] + shift;
  SG_WARP_LOOP(i, from.count - from.first) {
    Span span = {node, begin, end};
    u32 id = 0;
    float value[5] = {};
    bool kept = fetch(from, from.first + i, level, reach_of(*params, span), id, value);
    while (kept) {
      const Quarters cuts = split(*params, blockIdx.y, id, span, value);
      if (span.node == target_node) break;
      enter_child(span, cuts, child_holding(cuts, target_end), value);
      kept = !stays_clear(value[0], value[4], level, reach_of(*params, span));
    }
    const u32 place = claim(to_counts + replicate, kept);
    if (!kept || place >= to_capacity) continue;
    to_ids[replicate * to_capacity + place] = id;
    SG_UNROLL
    for (u32 j = 0; j < 5; ++j) to_values[(replicate * 5 + j) * to_capacity + place] = value[j];
  }
}

// A thread's spans that still have children to visit. Word w of frame f lies at
// (f * FRAME + w) * blockDim.x + threadIdx.x, so no two lanes share a memory bank.
enum : u32 { FRAME = 8, NODE_BITS = 28 };

SG_FN void push_frame(u32* stack, u32& depth, const Span& span, u32 pending, const float* value) {
  u32* frame = stack + depth++ * FRAME * blockDim.x + threadIdx.x;
  frame[0] = span.node | pending << NODE_BITS;
  frame[blockDim.x] = span.begin;
  frame[2 * blockDim.x] = span.end;
  SG_UNROLL
  for (u32 j = 0; j < 5; ++j) frame[(3 + j) * blockDim.x] = as_bits(value[j]);
}

// Moves to the earliest child still to visit.
SG_FN void pop_child(const Params& params, u32* stack, u32& depth, Span& span, float* value) {
  u32* frame = stack + (depth - 1) * FRAME * blockDim.x + threadIdx.x;
  const u32 pending = frame[0] >> NODE_BITS, rest = pending & (pending - 1);
  const u32 i = (u32)__ffs((int)pending) - 1;
  const Span parent = {frame[0] & ((1u << NODE_BITS) - 1), frame[blockDim.x], frame[2 * blockDim.x]};
  frame[0] = parent.node | rest << NODE_BITS;
  depth -= rest == 0;
  span = child(parent, quarters(params, parent), i);
  value[0] = as_float(frame[(3 + i) * blockDim.x]);
  value[4] = as_float(frame[(4 + i) * blockDim.x]);
}

// Records the points in each replicate's corridor. A thread follows one path depth
// first. Paths differ widely in length, so each turn of the loop splits one span
// per lane, and idle lanes take the next paths of their warp's share.
SG_KERNEL(128)
walk(const Params* __restrict__ params, SG_SOURCE, const u32* __restrict__ windows, u32 width,
     SG_RECORDS) {
  SG_DYNAMIC_SHARED(u32, stack);
  const Window window = read_window(windows, width, blockIdx.y);
  if (window.length == 0) return;
  const Segments from = open_source(*params, ids, values, counts, capacity, columns, which, gone, first, stop);
  Recorder<128> records(record_columns, record_capacity, record_count);
  const Span top = {node, begin, end};
  const float top_level = ceiling_over(*params, window, begin, end), top_reach = reach_of(*params, top);

  const u32 warps = (u32)(thread_count() / WARP);
  const u32 share = ((from.count - from.first) / (warps * WARP) + 1) * WARP;
  u64 next = from.first + thread_number() / WARP * share;
  const u64 last = smaller<u64>(next + share, from.count);

  Span span = top;
  u32 id = 0, depth = 0;
  float value[5] = {};
  bool busy = false;
  for (;;) {
    u32 idle = lanes_where(!busy);
    while (next < last && __popc(idle) >= 8) {
      const u64 i = next + lanes_before(idle);
      if (!busy && i < last) {
        busy = fetch(from, i, top_level, top_reach, id, value);
        span = top;
      }
      next += (u32)__popc(idle);
      idle = lanes_where(!busy);
    }
    if (idle == ALL_LANES) return records.flush();

    Quarters cuts = {};
    if (busy) cuts = split(*params, blockIdx.y, id, span, value);
    u32 pending = 0;
    bool alive = busy;
    SG_UNROLL
    for (u32 j = 0; j < 4; ++j) {
      const Span part = child(span, cuts, j);
      bool found = false;
      if (alive && overlaps(window, part.begin, part.end)) {
        const float level = ceiling_over(*params, window, part.begin, part.end);
        if (part.end - part.begin == 1)
          found = value[j + 1] <= level;
        else if (!stays_clear(value[j], value[j + 1], level, reach_of(*params, part)))
          pending |= 1u << j;
        if (part.end <= last_step(window) && value[j + 1] <= floor_at(*params, window, part.end)) {
          alive = false;
          depth = 0;  // All the stacked spans come later.
        }
      }
      records.add(found, blockIdx.y * width + (part.end - window.first),
                  blockIdx.y * params->particles + id, as_bits(value[j + 1]));
    }
    if (pending) push_frame(stack, depth, span, pending, value);
    busy = depth > 0;
    if (busy) pop_child(*params, stack, depth, span, value);
  }
}

// X_0 + Z at the given steps for particles first..first + count - 1.
SG_KERNEL(256)
trace(const Params* __restrict__ params, const float* ends, u32 replicate, u32 first, u32 count,
      const u32* steps, u32 columns, float* out) {
  ends += 2 * (u64)replicate * params->particles;
  for (u64 i = thread_number(); i < (u64)count * columns; i += thread_count()) {
    const u32 id = first + (u32)(i / columns), step = steps[i % columns];
    Span span = {1, 0, params->steps};
    float value[5] = {ends[id], 0.0f, 0.0f, 0.0f, ends[(u64)params->particles + id]};
    while (step > span.begin && step < span.end) {
      const Quarters cuts = split(*params, replicate, id, span, value);
      enter_child(span, cuts, child_holding(cuts, step), value);
    }
    out[i] = step == span.begin ? value[0] : value[4];
  }
}

// Every path over one span, in `held` of shape (steps of the span + 1, replicates, n). `spans`
// lists that span and then those within it that have inner points, each after its parent.
SG_KERNEL(256)
hold_bridges(const Params* __restrict__ params, const float* ends, const Span* spans, u32 count, float* held) {
  const u64 n = params->particles, stride = gridDim.y * n;
  const Span top = spans[0];
  ends += blockIdx.y * 2 * n;
  for (u64 i = thread_number(); i < n; i += thread_count()) {
    float value[5] = {ends[i], 0.0f, 0.0f, 0.0f, ends[n + i]};
    for (Span span = {1, 0, params->steps}; span.node != top.node;) {
      const Quarters cuts = split(*params, blockIdx.y, (u32)i, span, value);
      enter_child(span, cuts, child_holding(cuts, top.end), value);
    }
    float* path = held + blockIdx.y * n + i;
    path[0] = value[0];
    path[(top.end - top.begin) * stride] = value[4];
    for (u32 j = 0; j < count; ++j) {
      const Span span = spans[j];
      value[0] = path[(span.begin - top.begin) * stride];
      value[4] = path[(span.end - top.begin) * stride];
      const Quarters cuts = split(*params, blockIdx.y, (u32)i, span, value);
      SG_UNROLL
      for (u32 cut = 1; cut < 4; ++cut) path[(cuts.at[cut] - top.begin) * stride] = value[cut];
    }
  }
}
