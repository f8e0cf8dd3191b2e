// Solves networks by going down the tree of spans in order of time.
//
// A span whose pool is empty is skipped, since nobody can fail in it. At a single step the march
// absorbs the paths that are at or under their barriers, adds their weights to their creditors'
// pressures, and repeats for those creditors. Pressures only rise, so this ends at the least
// fixed point.
#pragma once
#include "network_pools.h"
#include "team.h"

// Arrays of shape (replicates, nodes * particles), which Python owns.
struct Failures {
  u32* steps;     // filled with SURVIVES beforehand
  float* values;  // of each failed path at its step
};

class NetworkMarch {
 public:
  // It hears the current step now and then, and may throw to end the march.
  typedef std::function<void(u32 step)> Listener;

  // With more than one shard, the march shares each large selection among the team's threads.
  NetworkMarch(const Params& params, const Loops& loops, const Network& network, u32 shards, Team& team)
      : params_(params),
        loops_(loops),
        network_(network),
        team_(team),
        pressures_{std::vector<u64>(network.node_count), std::vector<u64>(network.node_count)},
        failed_(network.node_count),
        living_(network.node_count),
        is_creditor_(network.node_count) {
    for (u64 shard = 0; shard < shards; ++shard) {
      const u32 first = (u32)(params.particles * shard / shards);
      const u32 end = (u32)(params.particles * (shard + 1) / shards);
      shards_.emplace_back(new NetworkPools(params, loops, network, first, end - first));
    }
  }

  void run(u32 replicate, Failures failures, const Listener& listener) {
    const u64 total = (u64)params_.particles * network_.node_count;
    replicate_ = replicate;
    failures_ = {failures.steps + replicate * total, failures.values + replicate * total};
    listener_ = &listener;
    std::fill(pressures_.now.begin(), pressures_.now.end(), 0);
    std::fill(pressures_.settled.begin(), pressures_.settled.end(), 0);
    std::fill(living_.begin(), living_.end(), params_.particles);
    each_shard(total, [&](NetworkPools& pools) { pools.draw(replicate); });
    visit(0, {0, 0, 0}, 0, 0);  // Step 0 is the end of an empty span.
    visit(0, {1, 0, params_.steps}, 0, 4);
  }

 private:
  static constexpr u32 MAX_STAGES = 16;  // 2^24 steps are cut into quarters 12 times.
  // Fewer paths than this take about as long to select as another thread takes to wake.
  static constexpr u64 SHARED_WORK = 2048;
  static constexpr u64 WORK_BETWEEN_REPORTS = 1 << 16;  // paths, which take well under a millisecond

  // `left` and `right` are the columns of the pool at `depth` that hold the span's ends.
  void visit(u32 depth, const Span& span, u32 left, u32 right) {
    const Stage& stage = begin_stage(depth, span, left, right);
    each_shard(pool_size(depth), [&](NetworkPools& pools) { pools.enter(depth, stage, pressures_); });
    count_work(pool_size(depth), span.begin);
    if (pool_size(depth + 1) == 0) return;
    if (stage.is_step) return resolve(depth, span.end);
    const Quarters cuts = quarters(params_, span);
    for (u32 i = 0; i < 4; ++i)
      if (cuts.at[i] < cuts.at[i + 1]) visit(depth + 1, child(span, cuts, i), i, i + 1);
  }

  const Stage& begin_stage(u32 depth, const Span& span, u32 left, u32 right) {
    Stage& stage = stages_[depth];
    const u32 first = smaller(span.begin + 1, span.end);
    stage.span = span;
    stage.is_step = first == span.end;
    stage.left = stage.is_step ? right : left;
    stage.right = right;
    stage.reach = stage.is_step ? 0.0f : reach_of(params_, span);
    stage.deviation = square_root(params_.step_variance * to_float(span.end + 1 - first));
    stage.first_time = share_of_horizon(params_, first);
    stage.last_time = share_of_horizon(params_, span.end);
    stage.common_lowest.resize(network_.common_rows);
    stage.common_highest.resize(network_.common_rows);
    for (u32 row = 0; row < network_.common_rows; ++row) {
      const double* path = common_path(params_, network_, replicate_, row);
      loops_.extremes(path + first, span.end + 1 - first, stage.common_lowest[row], stage.common_highest[row]);
    }
    return stage;
  }

  // The explicit scheme stops after one round, so that the creditors feel it from the next step on.
  void resolve(u32 depth, u32 step) {
    for (auto& pools : shards_) absorb(*pools, pools->nodes(depth + 1), depth, step);
    while (!debtors_.empty()) {
      press_creditors();
      const u32 stages = params_.implicit ? depth + 1 : depth;
      const u64 work = shards_.size() == 1
                           ? 0
                           : shards_[0]->top_up_work(creditors_, stages_, stages, pressures_) * shards_.size();
      each_shard(work, [&](NetworkPools& pools) { pools.top_up(creditors_, stages_, stages, pressures_); });
      count_work(work + creditors_.size() + 1, step);
      if (!params_.implicit) break;
      for (auto& pools : shards_) absorb(*pools, creditors_, depth, step);
    }
    for (u32 node : unsettled_) pressures_.settled[node] = pressures_.now[node];
    unsettled_.clear();
  }

  void absorb(NetworkPools& pools, const std::vector<u32>& nodes, u32 depth, u32 step) {
    for (u32 node : nodes) {
      const double barrier = highest_barrier(network_.nodes[node], pressures_.now[node], stages_[depth]);
      const u32 count = pools.absorb(depth + 1, node, barrier, [&](u32 particle, float value) {
        failures_.steps[particle] = step;
        failures_.values[particle] = value;
      });
      if (count && !failed_[node]) debtors_.push_back(node);
      failed_[node] += count;
      living_[node] -= count;
    }
  }

  // Passes on the failures of the last round, and lists the creditors that they harm.
  void press_creditors() {
    creditors_.clear();
    for (u32 debtor : debtors_) {
      const u64 count = std::exchange(failed_[debtor], 0);
      for (u64 edge = network_.first_edges[debtor]; edge < network_.first_edges[debtor + 1]; ++edge) {
        const u32 creditor = network_.creditors[edge];
        if (!living_[creditor]) continue;
        if (!std::exchange(is_creditor_[creditor], 1)) creditors_.push_back(creditor);
        if (pressures_.now[creditor] == pressures_.settled[creditor]) unsettled_.push_back(creditor);
        pressures_.now[creditor] += count * network_.weights[edge];
      }
    }
    debtors_.clear();
    for (u32 creditor : creditors_) is_creditor_[creditor] = 0;
  }

  u64 pool_size(u32 depth) const {
    u64 size = 0;
    for (const auto& pools : shards_) size += pools->size(depth);
    return size;
  }

  template <class Action>
  void each_shard(u64 work, Action action) {
    if (shards_.size() > 1 && work >= SHARED_WORK)
      return team_.run((u32)shards_.size(), [&](u32 shard, u32) { action(*shards_[shard]); });
    for (auto& pools : shards_) action(*pools);
  }

  void count_work(u64 work, u32 step) {
    if ((unreported_work_ += work) < WORK_BETWEEN_REPORTS) return;
    unreported_work_ = 0;
    (*listener_)(step);
  }

  const Params& params_;
  const Loops& loops_;
  const Network& network_;
  Team& team_;
  std::vector<std::unique_ptr<NetworkPools>> shards_;
  Stage stages_[MAX_STAGES];
  Pressures pressures_;
  std::vector<u32> failed_;  // of each node, in the current round
  std::vector<u32> living_;  // of each node
  std::vector<u8> is_creditor_;
  std::vector<u32> debtors_, creditors_;  // of the current round
  std::vector<u32> unsettled_;            // the nodes whose pressure has risen in the current step
  u32 replicate_ = 0;
  Failures failures_ = {};
  const Listener* listener_ = nullptr;
  u64 unreported_work_ = 0;
};

// Solves a batch of replicates. With one shard each thread takes whole replicates, and otherwise
// the threads share each in turn. `report` hears the share that is done, in the calling thread.
inline void solve_networks(const Params& params, const Loops& loops, const Network& network, u32 replicates,
                           u32 threads, u32 shards, Failures failures, void (*check_interrupt)(),
                           const std::function<void(double)>& report) {
  Team team(threads, check_interrupt);
  std::vector<std::unique_ptr<NetworkMarch>> marches(threads);
  const auto solve = [&](u32 replicate, u32 worker) {
    if (!marches[worker]) marches[worker].reset(new NetworkMarch(params, loops, network, shards, team));
    marches[worker]->run(replicate, failures, [&](u32 step) {
      team.checkpoint(worker);
      if (worker == 0) report((replicate + share_of_horizon(params, step)) / replicates);
    });
  };
  if (shards == 1) return team.run(replicates, solve);
  for (u32 replicate = 0; replicate < replicates; ++replicate) solve(replicate, 0);
}
