// The constants of a run. Mirrors PARAMS in stefan_gpu/_backends/job.py.
#pragma once
#include "scalar.h"

enum Sampling : u32 { IID, ANTITHETIC, STRATIFIED, SOBOL, CONDITIONAL };
enum : u32 { SOBOL_DIMENSIONS = 64 };

// A cell of the piecewise linear f by which a loss is felt. Mirrors KNOT in
// stefan_gpu/_backends/boundary.py. One more at the end has the last loss and value.
struct Knot {
  double loss, value, slope;
};
enum : u32 { SHAPE_GUIDES = 4096 };

// Lengths are in the run's unit, a power of two that keeps float32 in range.
struct Params {
  double alpha;       // the part of it that acts within a step
  double shift;       // how far the barrier stands above the boundary, from step 1 on
  double per_length;  // n / alpha
  // Nonlinear feedback, or null. `guides` has the cell of each of SHAPE_GUIDES even values up to
  // `guide_top`, and then the last cell.
  const Knot* knots;
  const u32* guides;
  double guide_top;
  // A delay, or null: the weight of each lag, and what the past adds to each replicate's steps.
  const double* weights;
  double* echoes;
  // The lags that have a weight. A delay on an uneven grid has a row of weights for each step, and
  // is marked by a first lag of 0. Only kernels/cpu/integrator.h takes one.
  u32 first_lag, last_lag;
  // With a common path the shift has a value for each replicate and step, and `peaks` has its
  // maxima over blocks of steps: see stefan_gpu/_backends/shifts.py. Otherwise they are null.
  const double* shifts;
  const float* peaks;
  u32 peak_span;  // the steps, rounded up to a power of two
  u32 stream;     // added to every purpose
  u32 particles;
  u32 steps;
  u32 odd_unit;  // the largest power of two that divides steps
  u32 implicit;
  u32 key[2];
  u32 first_replicate;
  u32 sampling;
  float step_variance;
  float step_drift;  // of one increment of fractional noise
  float end_mean;
  float end_deviation;
  float reach;  // 20 * step_variance, or infinity when nothing is pruned
  float shift_up, shift_down;  // rounded outwards by more than float32 paths can err
  u32 avalanche;  // n^(2/3): the size of a finite system's critical avalanches
  u32 index_bits;
  u32 directions[SOBOL_DIMENSIONS][32];  // Sobol direction numbers, bit-reversed
};
static_assert(sizeof(Params) == 8360, "Params must match its NumPy dtype");
