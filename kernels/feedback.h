// From loss to boundary on a grid. Mirrors stefan_gpu/_model/feedback.py.
#pragma once
#include "params.h"

SG_FN double felt(const Params& params, double loss) {
  if (!params.knots) return loss;
  u32 cell = 0, last = params.guides[SHAPE_GUIDES];
  while (cell < last) {
    const u32 middle = (cell + last + 1) / 2;
    if (params.knots[middle].loss <= loss)
      cell = middle;
    else
      last = middle - 1;
  }
  const Knot* at = params.knots + cell;
  return smaller(at->value + (loss - at->loss) * at->slope, at[1].value);
}

// `count` need not be whole. `shift` includes what the past adds.
SG_FN double barrier(const Params& params, double count, double shift) {
  if (params.knots) return params.alpha * felt(params, count / (double)params.particles) + shift;
  return params.alpha * count / (double)params.particles + shift;
}

// The cell in which f reaches `value` > 0, or the last.
SG_FN const Knot* cell_reaching(const Params& params, double value) {
  const u32 guide = (u32)smaller(value * (SHAPE_GUIDES / params.guide_top), (double)SHAPE_GUIDES - 1);
  u32 cell = params.guides[guide], last = params.guides[guide + 1];
  while (cell < last) {
    const u32 middle = (cell + last + 1) / 2;
    if (params.knots[middle].value < value)
      cell = middle;
    else
      last = middle - 1;
  }
  return params.knots + cell;
}

SG_FN double* echoes_of(const Params& params, u32 replicate) {
  return params.echoes + (u64)replicate * (params.steps + 1);
}

SG_FN double with_past(const Params& params, u32 replicate, u32 step, double shift) {
  return params.echoes ? shift + echoes_of(params, replicate)[step] : shift;
}

// Adds a resolved step's loss to the steps that will feel it: to every `stride`-th, from the
// `first` on. Each sum grows in the order of time, so no window or thread can change its rounding.
SG_FN void remember(const Params& params, u32 replicate, u32 step, double count, u32 first, u32 stride) {
  if (!params.echoes || count == 0) return;
  const double value = felt(params, count / (double)params.particles);
  double* __restrict later = echoes_of(params, replicate) + step;
  const double* __restrict weights = params.weights;
  const u64 end = (u64)smaller(params.last_lag, params.steps - step) + 1;
  for (u64 lag = params.first_lag + first; lag < end; lag += stride) later[lag] += value * weights[lag];
}
