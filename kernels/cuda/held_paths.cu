// Whole paths for conditional sampling, which wants a row for each step.
#include "warp.cuh"

// Turns a tile, a row a path, into columns first.. of `held`, which has a row for each step.
template <class Real>
SG_FN void hold(const Real* tile, u32 first, u32 rows, u32 points, u64 n, Real* held) {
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

SG_KERNEL(256) hold_single(const float* tile, u32 first, u32 rows, u32 points, u64 n, float* held) {
  hold(tile, first, rows, points, n, held);
}

SG_KERNEL(256) hold_double(const double* tile, u32 first, u32 rows, u32 points, u64 n, double* held) {
  hold(tile, first, rows, points, n, held);
}
