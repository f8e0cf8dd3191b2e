// The loops of ../conditional.h. A block takes a replicate.
#include "../conditional.h"
#include "warp.cuh"

// Turns a tile, a row a path, into columns first.. of `held`, which has a row for each step.
template <class Real>
SG_FN void hold(const Real* tile, u32 first, u32 rows, u32 points, u32 n, Real* held) {
  __shared__ Real square[WARP][WARP + 1];
  const u32 across = (points + WARP - 1) / WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
  for (u64 i = blockIdx.x; i < (u64)across * ((rows + WARP - 1) / WARP); i += gridDim.x) {
    const u32 row = (u32)(i / across) * WARP, step = (u32)(i % across) * WARP;
    for (u32 j = warp; j < WARP && row + j < rows && step + lane() < points; j += warps)
      square[j][lane()] = step + lane() ? tile[(u64)(row + j) * points + step + lane()] : 0;
    __syncthreads();
    for (u32 j = warp; j < WARP && step + j < points && row + lane() < rows; j += warps)
      held[(u64)(step + j) * n + first + row + lane()] = square[lane()][j];
    __syncthreads();
  }
}

SG_KERNEL(256) hold_single(const float* tile, u32 first, u32 rows, u32 points, u32 n, float* held) {
  hold(tile, first, rows, points, n, held);
}

SG_KERNEL(256) hold_double(const double* tile, u32 first, u32 rows, u32 points, u32 n, double* held) {
  hold(tile, first, rows, points, n, held);
}

struct Reach {
  double level;
  u64 mass;
};

// Takes up to `turns` turns from where each replicate's iteration stands, which is all 0 at
// first. A launch must end before a display's watchdog does.
#define SG_INTEGRATE                                                                          \
  const Cell *cells, const u32 *guides, u32 size, u32 guide_count, double total, double guide_low, double guide_scale, const double *shifts, u32 turns, Reach *reaches, \
      Iteration *iterations, u64 *out

template <class Real>
SG_FN void integrate(const Params& params, const Real* paths, SG_INTEGRATE) {
  const Distribution law = {cells, guides, size, guide_count, total, guide_low, guide_scale};
  const u64 n = params.particles, points = params.steps + 1;
  paths += blockIdx.x * points * n;
  reaches += blockIdx.x * n;
  Iteration now = iterations[blockIdx.x];
  __syncthreads();
  // A thread has the same paths in every turn, so their reaches need no barrier.
  for (u32 i = threadIdx.x; now.step == 0 && now.turns == 0 && i < n; i += blockDim.x)
    reaches[i] = {lowest_level(law), 0};
  for (; turns && now.step < points; --turns) {
    const double barrier = barrier_of(params, law, blockIdx.x, now, shifts + blockIdx.x * points);
    u64 own = 0, added;
    for (u32 i = threadIdx.x; i < n; i += blockDim.x) {
      const double level = barrier - paths[now.step * n + i];
      if (!(level > reaches[i].level)) continue;
      const u64 mass = mass_at(law, level);
      own += mass - reaches[i].mass;
      reaches[i] = {level, mass};
    }
    block_sums(own, added);
    if (!enter_turn(params, now, added)) {
      if (now.turns < MOST_TURNS) continue;
      if (threadIdx.x == 0) give_up(params, out + 3 * blockIdx.x * points);
      now.step = points;
      break;
    }
    if (threadIdx.x == 0) write_step(now, out + 3 * blockIdx.x * points);
    if (params.echoes) {
      remember(params, blockIdx.x, (u32)now.step, felt_count(params, law, now), threadIdx.x, blockDim.x);
      __syncthreads();
    }
    now = next_step(now);
  }
  if (threadIdx.x == 0) iterations[blockIdx.x] = now;
}

SG_KERNEL(1024) integrate_single(const Params* __restrict__ params, const float* paths, SG_INTEGRATE) {
  integrate(*params, paths, cells, guides, size, guide_count, total, guide_low, guide_scale, shifts, turns, reaches, iterations, out);
}

SG_KERNEL(1024) integrate_double(const Params* __restrict__ params, const double* paths, SG_INTEGRATE) {
  integrate(*params, paths, cells, guides, size, guide_count, total, guide_low, guide_scale, shifts, turns, reaches, iterations, out);
}
