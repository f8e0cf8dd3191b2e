// Conditional sampling: makes a replicate's paths, and hands them to an Integrator step by step.
#pragma once
#include "integrator.h"
#include "leaves.h"
#include "memory.h"
#include "team.h"

// What every kind of run is given. `shifts` and `out` have a row for each replicate.
struct Integration {
  const Params& params;
  const Loops& loops;
  Team& team;
  Distribution law;
  u32 replicates;
  const double* shifts;
  u64* out;

  void begin(Integrator& integrator, u32 replicate) const {
    const size_t points = params.steps + 1;
    integrator.begin(replicate, shifts + replicate * points, out + 3 * replicate * points);
  }
};

// For a lone replicate. `paths` has a row of `stride` items for each step.
template <class Real>
void integrate_held(const Integration& job, const Real* paths, size_t stride) {
  Integrator integrator(job.params, job.loops, job.law);
  job.begin(integrator, 0);
  for (size_t step = 0; !integrator.has_ended(); ++step)
    integrator.step(paths + step * stride, [&] { job.team.poll(); });
}

// Only two leaves are held. While one thread integrates the first, the others make the second.
inline void integrate_bridges(const Integration& job, const float* ends) {
  constexpr u32 STRIPS_A_TASK = 8;
  Integrator integrator(job.params, job.loops, job.law);
  Leaves leaves(job.params, job.loops);
  std::vector<float> buffer(2 * leaves.rows_size());
  const u32 tasks = (leaves.strips() + STRIPS_A_TASK - 1) / STRIPS_A_TASK;
  for (u32 replicate = 0; replicate < job.replicates; ++replicate) {
    job.begin(integrator, replicate);
    leaves.begin(replicate, ends + (size_t)replicate * job.params.particles);
    float *made = buffer.data(), *making = made + leaves.rows_size();
    for (Span leaf = {0, 0, 0}; !integrator.has_ended(); std::swap(made, making)) {
      const bool is_last = leaf.end == job.params.steps;
      const Span next = is_last ? leaf : leaves.leaf_from(leaf.end);
      job.team.run(is_last ? 1 : 1 + tasks, [&](u32 task, u32 worker) {
        if (task) {
          const u32 end = smaller(task * STRIPS_A_TASK, leaves.strips());
          for (u32 strip = (task - 1) * STRIPS_A_TASK; strip < end; ++strip) leaves.fill(next, strip, making);
        } else if (leaf.node) {
          for (u32 row = leaf.begin ? 1 : 0; row <= leaf.end - leaf.begin; ++row)
            integrator.step(made + row * leaves.stride(), [&] { job.team.checkpoint(worker); });
        }
      });
      job.team.poll();
      leaf = next;
    }
  }
}

// Holds the bisected paths of one replicate at a time, for up to STEPS steps.
class BisectedRun {
 public:
  // So many threads may make its paths at once.
  BisectedRun(const Integration& job, const Filters& filters, const float* factor, u32 makers)
      : job_(job),
        filters_(filters),
        factor_(factor),
        rows_(smaller(job.params.steps, STEPS)),
        vectors_((job.params.particles + WIDEST_VECTOR - 1) / WIDEST_VECTOR),
        group_(smaller(WIDEST_VECTOR * larger(vectors_ / makers, 1u), MOST_PATHS)),
        // With an odd number of cache lines, the rows do not share cache sets.
        stride_(((size_t)vectors_ * WIDEST_VECTOR + PADDING) | CACHE_LINE / sizeof(float)),
        memory_(((rows_ + 1) * stride_ + makers * cone_floats(rows_)) * sizeof(float)),
        integrator_(job.params, job.loops, job.law) {}

  // share(tasks, make) must call make(task, maker) for each task. `poll` is called now and then.
  template <class Share, class Poll>
  void solve(u32 replicate, Share share, Poll poll) {
    const u32 n = job_.params.particles;
    float *const zeros = (float*)memory_.data(), *const held = zeros + stride_, *const rooms = held + rows_ * stride_;
    job_.begin(integrator_, replicate);
    integrator_.step(zeros, poll);
    for (u32 first = 1; !integrator_.has_ended(); first += rows_) {
      const u32 last = smaller(first + rows_ - 1, job_.params.steps);
      share((n + group_ - 1) / group_, [&](u32 task, u32 maker) {
        const Tile tile = {replicate, task * group_, smaller(group_, n - task * group_), first, last, held, stride_};
        job_.loops.bisect_steps(job_.params, filters_, factor_, tile, rooms + maker * cone_floats(rows_));
      });
      for (u32 step = first; step <= last; ++step) integrator_.step(held + (step - first) * stride_, poll);
    }
  }

 private:
  static constexpr u32 STEPS = 4096;      // Each piece draws the coarse grid again, so they are long.
  static constexpr u32 MOST_PATHS = 512;  // of a task, which then hardly feels the cost of its start

  const Integration& job_;
  const Filters& filters_;
  const float* const factor_;
  const u32 rows_, vectors_, group_;
  const size_t stride_;
  const Pages memory_;
  Integrator integrator_;
};

// The threads take whole replicates if `side_by_side`. Otherwise they share the making of the paths.
inline void integrate_bisected(const Integration& job, const Filters& filters, const float* factor,
                               bool side_by_side) {
  Team& team = job.team;
  if (side_by_side) {
    std::vector<std::unique_ptr<BisectedRun>> runs(team.threads());
    return team.run(job.replicates, [&](u32 replicate, u32 worker) {
      const auto poll = [&] { team.checkpoint(worker); };
      const auto alone = [&](u32 tasks, auto make) {
        for (u32 task = 0; task < tasks; ++task, poll()) make(task, 0);
      };
      if (!runs[worker]) runs[worker].reset(new BisectedRun(job, filters, factor, 1));
      runs[worker]->solve(replicate, alone, poll);
    });
  }
  const auto together = [&](u32 tasks, auto make) {
    team.run(tasks, [&](u32 task, u32 worker) {
      make(task, worker);
      team.checkpoint(worker);
    });
  };
  BisectedRun run(job, filters, factor, team.threads());
  for (u32 replicate = 0; replicate < job.replicates; ++replicate) run.solve(replicate, together, [&] { team.poll(); });
}
