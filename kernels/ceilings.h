// How a march guesses a ceiling for its count, without the host. A guess changes the cost of a
// march, and never its counts.
#pragma once
#include "feedback.h"

// Returns the count that moves the barrier by the standard deviation of one step.
SG_FN double noise_count(const Params& params) {
  return smaller(square_root(params.step_variance) * params.per_length, (double)params.particles);
}

// Returns the room that a ceiling leaves for so many steps: half a standard deviation over them.
SG_FN u32 ceiling_margin(double noise_count, u32 steps) {
  return (u32)(1 + 0.5 * noise_count * square_root(to_float(steps)));
}

// The next step's barrier is known to stand at the count `reached` or higher. What its cascade has
// gained so far is doubled, so that a blow-up takes few tries.
SG_FN u32 guess_ceiling(const Params& params, u32 absorbed, u32 reached, u32 margin) {
  return smaller(2 * reached - absorbed + margin, params.particles);
}

// Returns a float32 bound on the boundary at this count, with the slack of
// stefan_gpu/_backends/shifts.py.
SG_FN float boundary_over(const Params& params, u32 count) {
  return (float)(barrier(params, count, 0.0) * (1 + 0x1p-18) + 1e-30);
}
