// The paths of a network that may reach their barriers, for each span that holds the current step.
//
// Pool 0 has every path. Pool d + 1 has the paths of pool d that may come under their node's
// ceiling during one child span, which is called stage d. A ceiling is a guess. When a node's
// barrier passes it, the pools are topped up with the paths that the higher ceiling lets in, so
// a failure costs time only for the creditors that it harms.
#pragma once
#include <algorithm>
#include <memory>
#include <tuple>

#include "../network.h"
#include "memory.h"

// The stretch of time over which paths go from one pool into the next.
struct Stage {
  Span span;
  u32 left, right;  // the columns of the source pool that hold the values at the span's ends
  bool is_step;     // A single step has no inner points, so only its right end matters.
  float reach;     // as for stays_clear, and 0 for a single step
  double deviation;  // of a path's move over the span, or over one step
  double first_time, last_time;                     // as shares of the horizon
  std::vector<double> common_lowest, common_highest;  // for each row of the common path
};

// What the failures so far have done to each node.
struct Pressures {
  std::vector<u64> now;
  std::vector<u64> settled;  // as it was when the current step began
};

// The highest that a node's barrier can be during a stage, at this pressure.
SG_FN double highest_barrier(const Node& node, u64 pressure, const Stage& stage) {
  const double time = node.drift > 0.0 ? stage.first_time : stage.last_time;
  const std::vector<double>& common = node.loading > 0.0 ? stage.common_lowest : stage.common_highest;
  return node_barrier(node, pressure, time, common[node.common_row]);
}

// One thread's share of a system: the particles `first` to `first + count - 1` of every node.
class NetworkPools {
 public:
  NetworkPools(const Params& params, const Loops& loops, const Network& network, u32 first, u32 count)
      : params_(params), loops_(loops), network_(network), first_(first), count_(count) {}

  // Fills pool 0 with both ends of every path.
  void draw(u32 replicate) {
    replicate_ = replicate;
    Pool& pool = emptied(0);
    List& paths = pool.paths;
    u32* words = paths.origin;  // Pool 0 has no origins, so the column is free.
    const bool is_whole = count_ == params_.particles;
    if (is_whole) loops_.draw(params_, replicate, 0, capacity(), words, paths.value[4]);
    for (u32 number = 0; number < network_.node_count; ++number) {
      const Node& node = network_.nodes[number];
      const u32 at = paths.count, first_id = number * params_.particles + first_;
      if (!is_whole) loops_.draw(params_, replicate, first_id, count_, words + at, paths.value[4] + at);
      for (u32 i = 0; i < count_; ++i) {
        const float start = start_in_node(params_, network_, node, first_ + i, words[at + i]);
        paths.ids[at + i] = first_id + i;
        paths.value[0][at + i] = start;
        paths.value[4][at + i] = node.noisy ? start + paths.value[4][at + i] : start;
      }
      paths.count += count_;
      add_group(pool, number, at, paths.count);
    }
  }

  u32 size(u32 depth) const { return pools_[depth]->paths.count; }

  // Fills the next pool afresh, for a stage that has just begun.
  void enter(u32 depth, const Stage& stage, const Pressures& pressures) {
    Pool &from = *pools_[depth], &to = emptied(depth + 1);
    if (count_ == 1)
      select_banks(from, to, stage, pressures);
    else
      for (u32 node : from.nodes) select(from, to, node, stage, pressures, true);
    refine(to, stage, 0);
  }

  // Adds the paths that the risen pressures of these nodes let through the first `stage_count` stages.
  void top_up(const std::vector<u32>& nodes, const Stage* stages, u32 stage_count, const Pressures& pressures) {
    const std::vector<u32>* present = &nodes;
    for (u32 depth = 0; depth < stage_count && !present->empty(); ++depth) {
      Pool &from = *pools_[depth], &to = *pools_[depth + 1];
      const size_t known_groups = to.groups.size();
      std::vector<u32>& deeper = scratch_[depth % 2];
      deeper.clear();
      for (u32 node : *present) {
        select(from, to, node, stages[depth], pressures, false);
        if (to.last_groups[node] != NO_GROUP) deeper.push_back(node);
      }
      refine(to, stages[depth], known_groups);
      present = &deeper;
    }
  }

  // How many paths `top_up` would have to look at in the pools that exist now.
  u64 top_up_work(const std::vector<u32>& nodes, const Stage* stages, u32 stage_count,
                  const Pressures& pressures) const {
    u64 work = 0;
    for (u32 depth = 0; depth < stage_count; ++depth) {
      const Pool& pool = *pools_[depth];
      for (u32 node : nodes) {
        const double barrier = highest_barrier(network_.nodes[node], pressures.now[node], stages[depth]);
        for (u32 g = pool.last_groups[node]; g != NO_GROUP; g = pool.groups[g].previous)
          if (barrier > pool.groups[g].ceiling) work += pool.groups[g].count;
      }
    }
    return work;
  }

  const std::vector<u32>& nodes(u32 depth) const { return pools_[depth]->nodes; }

  // Removes a node's paths that are at or under `barrier` from the pool of a single step, and from
  // those above it. It calls `failed` with the number and the value of each, and returns their count.
  template <class Failed>
  u32 absorb(u32 depth, u32 node, double barrier, Failed failed) {
    Pool& pool = *pools_[depth];
    const List& paths = pool.paths;
    u32 absorbed = 0;
    for (u32 g = pool.last_groups[node]; g != NO_GROUP; g = pool.groups[g].previous) {
      Group& group = pool.groups[g];
      if (++group.scans == SCANS_BEFORE_SORTING) sort_lowest_last(paths, group);
      const bool is_sorted = group.scans >= SCANS_BEFORE_SORTING;
      u32 end = group.begin + group.count;
      for (u32 item = end; item-- > group.begin;) {
        if (paths.value[4][item] > barrier) {
          if (is_sorted) break;
          continue;
        }
        failed(paths.ids[item], paths.value[4][item]);
        drop(depth - 1, paths.origin[item]);
        --end;
        paths.ids[item] = paths.ids[end];
        paths.origin[item] = paths.origin[end];
        paths.value[4][item] = paths.value[4][end];
      }
      absorbed += group.begin + group.count - end;
      group.count = end - group.begin;
    }
    return absorbed;
  }

 private:
  static constexpr u32 NO_GROUP = 0xFFFFFFFFu;
  // A ceiling stands this many standard deviations of its stage over the barrier, as in
  // small_march.h. Pruning already lets in paths that are 4.5 deviations away, so this adds few.
  static constexpr double MARGIN = 0.5;
  // A cascade that takes this many rounds may take one for each path. Sorting then keeps it from
  // costing the square of their number, and costs about as much as the scans before it.
  static constexpr u32 SCANS_BEFORE_SORTING = 64;

  // Consecutive paths of one node in a pool.
  struct Group {
    u32 begin, count;
    u32 previous;    // the node's group before this one, or NO_GROUP
    u32 scans;       // how often `absorb` has gone through it
    double ceiling;  // The next pool has all its paths that may come under this barrier.
    u64 base;        // the node's pressure when the first of them was selected
  };

  struct Pool {
    static constexpr u32 COLUMNS = 7;

    Pool(u32 capacity, u32 node_count)
        : stride((capacity + PADDING + 1023) / 1024 * 1024 + 48),  // Staggered over the cache's sets.
          pages(COLUMNS * stride * sizeof(float)),
          last_groups(node_count, NO_GROUP) {
      float* columns = (float*)pages.data();
      paths = {(u32*)columns, (u32*)(columns + stride), {}, 0};
      for (u32 i = 0; i < 5; ++i) paths.value[i] = columns + (2 + i) * stride;
    }

    const size_t stride;
    Pages pages;  // It has room for every path, but takes memory only where it is used.
    List paths;
    std::vector<Group> groups;
    std::vector<u32> last_groups;  // of each node, or NO_GROUP
    std::vector<u32> nodes;        // those that have a group
  };

  u32 capacity() const { return count_ * network_.node_count; }

  Pool& emptied(u32 depth) {
    if (depth == pools_.size()) pools_.emplace_back(new Pool(capacity(), network_.node_count));
    Pool& pool = *pools_[depth];
    for (u32 node : pool.nodes) pool.last_groups[node] = NO_GROUP;
    pool.nodes.clear();
    pool.groups.clear();
    pool.paths.count = 0;
    return pool;
  }

  // Makes a group of the paths from `begin` up to `end`.
  void add_group(Pool& pool, u32 node, u32 begin, u32 end) {
    const u32 previous = std::exchange(pool.last_groups[node], (u32)pool.groups.size());
    if (previous == NO_GROUP) pool.nodes.push_back(node);
    Group& group = pool.groups.emplace_back();
    group.begin = begin;
    group.count = end - begin;
    group.previous = previous;
    group.ceiling = -INFINITY;
  }

  // Raises each of a node's ceilings that its barrier has passed, and appends the paths that this
  // lets in.
  void select(Pool& from, Pool& to, u32 number, const Stage& stage, const Pressures& pressures, bool afresh) {
    const Node& node = network_.nodes[number];
    const u64 pressure = pressures.now[number];
    const double barrier = highest_barrier(node, pressure, stage);
    const float reach = node.noisy ? stage.reach : 0.0f;
    const u32 begin = to.paths.count;
    for (u32 g = from.last_groups[number]; g != NO_GROUP; g = from.groups[g].previous) {
      Group& group = from.groups[g];
      if (afresh) group.ceiling = -INFINITY;
      if (barrier <= group.ceiling) continue;
      if (group.count == 1) {
        to.paths.count += select_lone_path(from.paths, group, stage, barrier, reach, to.paths, to.paths.count);
        continue;
      }
      // What the barrier has gained since the first selection is doubled, so a blow-up takes few tries.
      const bool is_first = group.ceiling == -INFINITY;
      if (is_first) group.base = pressures.settled[number];
      const double gain = (double)(pressure - group.base) * node.quantum * node.per_unit;
      const float old_level = is_first ? -INFINITY : level_over(group.ceiling);
      group.ceiling = barrier + gain + MARGIN * stage.deviation;
      const u32 at = group.begin;
      const List& paths = from.paths;
      loops_.select_band({paths.ids + at, at, paths.value[stage.left] + at, paths.value[stage.right] + at, group.count},
                         {old_level, level_over(group.ceiling), reach}, to.paths);
    }
    if (to.paths.count == begin) return;
    add_group(to, number, begin, to.paths.count);
    if (!node.noisy) still_.push_back({begin, to.paths.count});
  }

  // A single path, such as a bank's, is as quick to test again as a ceiling is, so it needs no guess.
  // It is written to `place` in any case, and the result tells whether it belongs there.
  static bool select_lone_path(const List& from, Group& group, const Stage& stage, double barrier, float reach,
                               const List& to, u32 place) {
    static constexpr double CEILINGS[] = {INFINITY, -INFINITY};
    const u32 item = group.begin, id = from.ids[item];
    const float left = from.value[stage.left][item], right = from.value[stage.right][item];
    const bool is_clear = stays_clear(left, right, level_over(barrier), reach);
    group.ceiling = CEILINGS[is_clear];
    to.ids[place] = id;
    to.origin[place] = item;
    to.value[0][place] = left;
    to.value[4][place] = right;
    return !is_clear & (id != DROPPED);
  }

  // Does what `select` does afresh for every node, where each has one path. Whether a bank is kept
  // is as unpredictable as its path, so the first loop has no branch that depends on it.
  void select_banks(Pool& from, Pool& to, const Stage& stage, const Pressures& pressures) {
    const List source = from.paths, target = to.paths;
    u32 kept = 0;
    for (u32 item = 0; item < source.count; ++item) {
      const u32 number = from.nodes[item];
      const Node& node = network_.nodes[number];
      const double barrier = highest_barrier(node, pressures.now[number], stage);
      const float reach = node.noisy ? stage.reach : 0.0f;
      kept += select_lone_path(source, from.groups[item], stage, barrier, reach, target, kept);
    }
    to.paths.count = kept;
    for (u32 item = 0; item < kept; ++item) {
      const u32 number = from.nodes[target.origin[item]];
      add_group(to, number, item, item + 1);
      if (!network_.nodes[number].noisy) still_.push_back({item, item + 1});
    }
  }

  // Gives the paths of the groups from `first_group` on their values at the stage's inner cuts.
  void refine(Pool& pool, const Stage& stage, size_t first_group) {
    if (!stage.is_step && first_group < pool.groups.size()) {
      const u32 at = pool.groups[first_group].begin;
      float* const* v = pool.paths.value;
      List added = {pool.paths.ids + at, nullptr, {v[0] + at, v[1] + at, v[2] + at, v[3] + at, v[4] + at},
                    pool.paths.count - at};
      loops_.refine(params_, replicate_, stage.span, quarters(params_, stage.span), 0, stage.span.end, added);
      for (auto [begin, end] : still_)
        for (u32 cut = 1; cut < 4; ++cut) std::copy(v[0] + begin, v[0] + end, v[cut] + begin);
    }
    still_.clear();
  }

  void drop(u32 depth, u32 item) {
    for (;; --depth) {
      const List& paths = pools_[depth]->paths;
      paths.ids[item] = DROPPED;
      if (depth == 0) return;
      item = paths.origin[item];
    }
  }

  static void sort_lowest_last(const List& paths, const Group& group) {
    std::vector<std::tuple<float, u32, u32>> sorted;
    sorted.reserve(group.count);
    for (u32 item = group.begin; item < group.begin + group.count; ++item)
      sorted.emplace_back(paths.value[4][item], paths.ids[item], paths.origin[item]);
    std::sort(sorted.rbegin(), sorted.rend());
    u32 item = group.begin;
    for (const auto& path : sorted) {
      std::tie(paths.value[4][item], paths.ids[item], paths.origin[item]) = path;
      ++item;
    }
  }

  const Params& params_;
  const Loops& loops_;
  const Network& network_;
  const u32 first_, count_;
  u32 replicate_ = 0;
  std::vector<std::unique_ptr<Pool>> pools_;
  std::vector<std::pair<u32, u32>> still_;  // the ranges of the newly selected paths without noise
  std::vector<u32> scratch_[2];
};
