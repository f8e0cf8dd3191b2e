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

// `paths` has a row of `stride` items for each step.
template <class Real>
void integrate_held(const Integration& job, Integrator& integrator, u32 replicate, const Real* paths,
                    size_t stride) {
  job.begin(integrator, replicate);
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

// Bisected paths are held for up to STEPS steps, and for one replicate at a time.
inline void integrate_bisected(const Integration& job, const Filters& filters, const float* factor) {
  constexpr u32 STEPS = 4096;      // Each piece draws the coarse grid again, so they are long.
  constexpr u32 MOST_PATHS = 512;  // of a task, which then hardly feels the cost of its start
  const u32 n = job.params.particles, steps = job.params.steps, rows = smaller(steps, STEPS);
  const u32 vectors = (n + WIDEST_VECTOR - 1) / WIDEST_VECTOR;
  const u32 group = smaller(WIDEST_VECTOR * larger(vectors / job.team.threads(), 1u), MOST_PATHS);
  // With an odd number of cache lines, the rows do not share cache sets.
  const size_t stride = ((size_t)vectors * WIDEST_VECTOR + PADDING) | CACHE_LINE / sizeof(float);
  const size_t held_floats = (rows + 1) * stride;
  const Pages memory((held_floats + job.team.threads() * cone_floats(rows)) * sizeof(float));
  float *const origin = (float*)memory.data(), *const held = origin + stride;
  Integrator integrator(job.params, job.loops, job.law);
  const auto poll = [&] { job.team.poll(); };
  for (u32 replicate = 0; replicate < job.replicates; ++replicate) {
    job.begin(integrator, replicate);
    integrator.step(origin, poll);
    for (u32 first = 1; !integrator.has_ended(); first += rows) {
      const u32 last = smaller(first + rows - 1, steps);
      job.team.run((n + group - 1) / group, [&](u32 task, u32 worker) {
        const Tile tile = {replicate, task * group, smaller(group, n - task * group), first, last, held, stride};
        job.loops.bisect_steps(job.params, filters, factor, tile, origin + held_floats + worker * cone_floats(rows));
        job.team.checkpoint(worker);
      });
      for (u32 step = first; step <= last; ++step) integrator.step(held + (step - first) * stride, poll);
    }
  }
}
