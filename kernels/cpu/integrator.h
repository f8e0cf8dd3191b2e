// The loops of ../conditional.h. Only paths near their own level take part in a step.
#pragma once
#include <vector>

#include "../conditional.h"
#include "loops.h"
#include "team.h"

// `paths` has a row of `stride` items for each step.
template <class Real>
void integrate_paths(const Params& params, const Loops& loops, Team& team, const Distribution& law,
                     const Real* paths, size_t stride, const double* shifts, u64* out) {
  const u32 n = params.particles;
  // The levels in float32, rounded down, let a vector loop pick the paths.
  auto under = [](double x) {
    return x < -1e38 ? -INFINITY : (float)smaller(x - fabs(x) * 2e-7 - 1e-37, 1e38);
  };
  std::vector<Reach> reaches(n, no_reach(law));
  std::vector<float> levels(n + PADDING, under(reaches[0].level)), row(sizeof(Real) > 4 ? n + PADDING : 0);
  std::vector<u32> near(n + PADDING);
  double rise = 0.0;
  for (Iteration now = {}; now.step <= params.steps; now = next_step(now)) {
    const Real* z = paths + now.step * stride;
    for (u32 i = 0; !row.empty() && i < n; ++i) row[i] = under(z[i]);
    const double first = barrier_of(params, law, 0, now, shifts);
    double barrier = first, ceiling = -HUGE_VAL;
    u32 count = 0;
    for (bool ended = false; !ended;) {
      barrier = barrier_of(params, law, 0, now, shifts);
      if (barrier > ceiling) {
        ceiling = barrier + 2 * larger(rise, barrier - first);
        const float* single = row.empty() ? (const float*)z : row.data();
        count = loops.sums_under(single, levels.data(), n, -under(-ceiling), near.data());
      }
      u64 added = 0;
      for (u32 k = 0; k < count; ++k) {
        const u32 i = near[k];
        if (barrier - z[i] > reaches[i].level) added += raise_level(law, reaches[i], barrier - z[i]);
      }
      ended = enter_turn(params, now, added);
      if (!ended && now.turns == MOST_TURNS) return give_up(params, out);
      team.poll();
    }
    for (u32 k = 0; k < count; ++k) levels[near[k]] = under(reaches[near[k]].level);
    rise = barrier - first;
    write_step(now, out);
    remember(params, 0, (u32)now.step, felt_count(params, law, now), 0, 1);
  }
}
