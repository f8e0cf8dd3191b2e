// Initial positions from a piecewise linear inverse CDF (stefan_gpu/_model/quantiles.py).
#pragma once
#include "params.h"

enum : u32 { GUIDE_SHIFT = 18 };

struct Quantiles {
  const u32* knots;  // the first word of each cell
  const float* base;
  const float* slope;
  const u32* guide;  // the cell of each multiple of 2^GUIDE_SHIFT, then the last cell
};

SG_FN float initial_position(const Params& params, const Quantiles& table, u32 particle, u32 word) {
  if (params.sampling == STRATIFIED) word = (u32)((((u64)particle << 32) | word) / params.particles);
  u32 cell = table.guide[word >> GUIDE_SHIFT];
  u32 last = table.guide[(word >> GUIDE_SHIFT) + 1];
  while (cell < last) {
    const u32 middle = (cell + last + 1) / 2;
    if (table.knots[middle] <= word)
      cell = middle;
    else
      last = middle - 1;
  }
  return table.base[cell] + table.slope[cell] * (float)(word - table.knots[cell]);
}
