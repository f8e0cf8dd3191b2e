// One thread's descent through the tree of spans, a list of paths at a time.
#pragma once
#include <memory>

#include "resolve.h"

// An array with an entry for each path and step.
struct Strided {
  float* at;
  size_t path, step;
};

class Walker {
 public:
  // Paths that descend together: enough to fill vectors at the finest spans,
  // few enough to stay in cache.
  static constexpr u32 BATCH = 8192;

  Walker(const Params& params, const Loops& loops) : params_(params), loops_(loops) {}

  void begin(u32 replicate) {
    replicate_ = replicate;
    list(0).count = 0;
  }

  u32 gathered() { return list(0).count; }

  // Adds up to BLOCK segments to the batch: those that are alive and may touch `level`.
  void gather(const Segments& from, const Span& span, float level, const u8* gone) {
    List& to = list(0);
    u32 kept = to.count;
    loops_.select(from, level, reach_of(params_, span), to);
    if (!gone) return;
    u32* ids = to.ids;
    float *left = to.value[0], *right = to.value[4];
    for (u32 i = kept, count = to.count; i < count; ++i) {
      const u32 id = ids[i];
      ids[kept] = id;
      left[kept] = left[i];
      right[kept] = right[i];
      kept += !gone[id];
    }
    to.count = kept;
  }

  // Carries the batch down to the span `target`, and refines it there.
  const List& descend(Span span, const Span& target, float level) {
    for (u32 depth = 0;; ++depth) {
      const Quarters cuts = refine(depth, span, target.begin + 1, target.end);
      if (span.node == target.node) return list(depth);
      const u32 i = child_holding(cuts, target.end);
      span = child(span, cuts, i);
      select(depth, i, level, reach_of(params_, span));
    }
  }

  // Records the batch's points in the window's corridor, in order of time.
  void sweep(const Span& span, const Window& window, Buckets& buckets, u32 depth = 0) {
    const Quarters cuts = refine(depth, span, window.first, last_step(window));
    if (span.end - span.begin <= 4) return record(cuts, window, buckets, depth);
    for (u32 i = 0; i < 4; ++i) {
      const Span part = child(span, cuts, i);
      if (overlaps(window, part.begin, part.end) &&
          select(depth, i, ceiling_over(params_, window, part.begin, part.end), reach_of(params_, part)))
        sweep(part, window, buckets, depth + 1);
    }
  }

  // Writes the batch's values at the sorted steps from..to into columns of `out`.
  void trace(const Span& span, const u32* from, const u32* to, Strided out, u32 depth = 0) {
    const Quarters cuts = refine(depth, span, 0, span.end);
    const List& paths = list(depth);
    for (u32 i = 0; i < 5 && from < to; ++i) {
      const u32* reached = std::lower_bound(from, to, cuts.at[i]);
      if (reached > from) {
        select(depth, i - 1, INFINITY, 0.0f);
        trace(child(span, cuts, i - 1), from, reached, out, depth + 1);
      }
      out.at += (reached - from) * out.step;
      for (from = reached; from < to && *from == cuts.at[i]; ++from, out.at += out.step) {
        if (out.path == 1) std::copy_n(paths.value[i], paths.count, out.at);
        for (u32 item = 0; out.path > 1 && item < paths.count; ++item)
          out.at[item * out.path] = paths.value[i][item];
      }
    }
  }

  // Gives the list at this depth its inner values, as far as the steps from..to need them.
  Quarters refine(u32 depth, const Span& span, u32 from, u32 to) {
    const Quarters cuts = quarters(params_, span);
    loops_.refine(params_, replicate_, span, cuts, from, to, list(depth));
    return cuts;
  }

  // Makes the next list of the paths that may touch `level` in child i. Returns their number.
  u32 select(u32 depth, u32 i, float level, float reach) {
    const List& from = list(depth);
    List& to = list(depth + 1);
    to.count = 0;
    loops_.select({from.ids, 0, from.value[i], from.value[i + 1], from.count}, level, reach, to);
    return to.count;
  }

  // From this list and those above it.
  void drop_absorbed(u32 depth, const u8* gone) {
    const List& paths = list(depth);
    for (u32 item = 0; item < paths.count; ++item)
      if (paths.ids[item] != DROPPED && gone[paths.ids[item]]) drop(depth, item);
  }

 private:
  static constexpr u32 DEPTHS = 16, COLUMN = BATCH + BLOCK + PADDING + 16;

  struct Level {
    u32 ids[COLUMN], origin[COLUMN];
    float value[5][COLUMN];
  };

  List& list(u32 depth) {
    if (!levels_[depth]) {
      Level* level = new Level;
      levels_[depth].reset(level);
      auto& v = level->value;
      lists_[depth] = {level->ids, level->origin, {v[0], v[1], v[2], v[3], v[4]}, 0};
    }
    return lists_[depth];
  }

  // A span of at most four steps: its cuts are grid points.
  void record(const Quarters& cuts, const Window& window, Buckets& buckets, u32 depth) {
    const List& paths = list(depth);
    u32 *places = list(depth + 1).origin, *under = list(depth + 1).ids;
    // A cut outside the window may have no values, so one inside stands in for it.
    const float* values[4];
    const u32 inside = child_holding(cuts, larger(window.first, cuts.at[0] + 1)) + 1;
    for (u32 i = 1; i < 5; ++i)
      values[i - 1] = paths.value[overlaps(window, cuts.at[i - 1], cuts.at[i]) ? i : inside];
    const u32 found =
        loops_.dipping(values, paths.count, ceiling_over(params_, window, cuts.at[0], cuts.at[4]), places);
    for (u32 i = 1; i < 5 && found; ++i) {
      const u32 step = cuts.at[i];
      if (!overlaps(window, cuts.at[i - 1], step)) continue;
      const float ceiling = ceiling_at(params_, window, step);
      const float floor = floor_at(params_, window, step);
      Buffer<Record>& bucket = buckets[step - window.first];
      // About half of those found are under the ceiling at each step, so a branch would be slow.
      u32 count = 0;
      for (u32 k = 0; k < found; ++k) {
        const u32 item = under[count] = places[k];
        count += (paths.value[i][item] <= ceiling) & (paths.ids[item] != DROPPED);
      }
      for (u32 k = 0; k < count; ++k) {
        const u32 item = under[k];
        const float position = paths.value[i][item];
        bucket.push({paths.ids[item], record_word(params_, position, replicate_, step)});
        if (position <= floor && step < last_step(window)) drop(depth, item);
      }
    }
  }

  void drop(u32 depth, u32 item) {
    for (;; --depth) {
      lists_[depth].ids[item] = DROPPED;
      if (depth == 0) return;
      item = lists_[depth].origin[item];
    }
  }

  const Params& params_;
  const Loops& loops_;
  u32 replicate_ = 0;
  std::unique_ptr<Level> levels_[DEPTHS];
  List lists_[DEPTHS];
};
