// The float32 bounds on a barrier that moves with a common path. Mirrors `Shifts.peaks` in
// stefan_gpu/_backends/shifts.py, and is read by `shift_above` in kernels/thresholds.h.
#include "../params.h"
#include "warp.cuh"

// One block takes a replicate. It bounds each step's shift, then each pair of steps, and so on.
SG_KERNEL(256) find_peaks(const Params* __restrict__ params, float* peaks) {
  const double* shifts = params->shifts + (u64)blockIdx.x * (params->steps + 1);
  float* finer = peaks + (u64)blockIdx.x * 2 * params->peak_span;
  for (u32 i = threadIdx.x; i < params->peak_span; i += blockDim.x) {
    float peak = as_float(0xFF800000u);  // minus infinity, past the last step
    if (i < params->steps) {
      const double shift = shifts[i + 1];
      peak = (float)(shift + larger(larger(shift, -shift) * 0x1p-18, 0x1p-100));
    }
    finer[i] = peak;
  }
  for (u32 size = params->peak_span; size > 1; finer += size, size /= 2) {
    __syncthreads();
    for (u32 i = threadIdx.x; i < size / 2; i += blockDim.x) finer[size + i] = larger(finer[2 * i], finer[2 * i + 1]);
  }
}
