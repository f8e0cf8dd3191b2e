// The loops of ../conditional.h. Only paths near their own level take part in a step.
#pragma once
#include <algorithm>
#include <memory>
#include <utility>
#include <vector>

#include "../conditional.h"
#include "loops.h"

// Solves one replicate after another, a step at a time.
class Integrator {
 public:
  Integrator(const Params& params, const Loops& loops, const Distribution& law)
      : params_(params),
        uneven_weights_(params.first_lag == 0 ? params.weights : nullptr),
        loops_(loops),
        law_(law),
        levels_(params.particles + PADDING),
        masses_(params.particles),
        near_(params.particles + PADDING) {}

  // `shifts` and `out` are this replicate's.
  void begin(u32 replicate, const double* shifts, u64* out) {
    replicate_ = replicate;
    shifts_ = shifts;
    out_ = out;
    now_ = {};
    rise_ = 0.0;
    std::fill(levels_.begin(), levels_.end(), single_under(lowest_level(law_)));
    std::fill(masses_.begin(), masses_.end(), 0.0);
  }

  bool has_ended() const { return now_.step > params_.steps; }

  // `z` has every path at the next step, and PADDING more. `poll` is called in every turn.
  template <class Real, class Poll>
  void step(const Real* z, Poll poll) {
    if (has_ended()) return;
    if (uneven_weights_) take_weights_of_step();
    const float* single = rounded_down(z);
    const double shift = with_past(params_, replicate_, (u32)now_.step, shifts_[now_.step]);
    const double first = barrier_of(params_, law_, now_.sum, shift);
    double barrier = first, ceiling = -HUGE_VAL;
    risers_.count = 0;
    for (bool ended = false; !ended;) {
      const double last = std::exchange(barrier, barrier_of(params_, law_, now_.sum, shift));
      if (barrier > ceiling) {
        keep(last);
        ceiling = barrier + FORESIGHT * larger(rise_, barrier - first);
        gather(z, loops_.sums_under(single, levels_.data(), params_.particles, single_over(ceiling), near_.data()));
      }
      ended = enter_turn(params_, now_, loops_.raise(law_, risers_, barrier));
      if (!ended && now_.turns == MOST_TURNS) {
        out_[3 * (u64)params_.steps] = GIVEN_UP;
        now_.step = params_.steps + 1;
        return;
      }
      if (now_.turns % 8 == 7 || now_.step % 16 == 15) poll();
    }
    keep(barrier);
    rise_ = barrier - first;
    write_step(now_, out_);
    const u64 counted = params_.implicit ? now_.sum : now_.sum - now_.trigger;
    remember(params_, replicate_, (u32)now_.step, (double)counted / law_.total, 0, 1);
    now_ = {now_.step + 1, 0, now_.sum, 0, 0, 0};
  }

 private:
  static constexpr double FORESIGHT = 1.5;  // times the barrier's last rise, which paths are picked for
  static constexpr u32 COLUMNS = 7, SPARE = 32;
  static constexpr u64 GIVEN_UP = ~0ull;  // in place of the last sum

  // On an uneven grid each step has its own weights. That of the lag 0 acts within the step.
  void take_weights_of_step() {
    params_.weights = uneven_weights_ + now_.step * (params_.steps + 1);
    params_.alpha = params_.weights[0];
  }

  const float* rounded_down(const float* z) { return z; }
  const float* rounded_down(const double* z) {
    row_.resize(params_.particles + PADDING);
    for (u32 i = 0; i < params_.particles; ++i) row_[i] = single_under(z[i]);
    return row_.data();
  }

  template <class Real>
  void gather(const Real* z, u32 count) {
    if (count + SPARE > capacity_) {
      capacity_ = (size_t)params_.particles + 3 * SPARE;
      columns_.reset(new double[COLUMNS * capacity_]);
    }
    // Close together, so that few pages are touched.
    const size_t stride = ((size_t)count + SPARE) | 8;
    double* at = columns_.get();
    risers_ = {at, at + stride, at + 2 * stride, at + 3 * stride, at + 4 * stride, at + 5 * stride,
               at + 6 * stride, count};
    for (u32 k = 0; k < count; ++k) {
      risers_.z[k] = z[near_[k]];
      risers_.mass[k] = masses_[near_[k]];
      risers_.end[k] = -HUGE_VAL;  // The first turn finds its line.
    }
    // The last vector is filled with paths that add nothing.
    for (u32 column = 0; column < COLUMNS; ++column) std::fill_n(at + column * stride + count, SPARE, 0.0);
    std::fill_n(risers_.end + count, SPARE, HUGE_VAL);
  }

  void keep(double barrier) {
    for (u32 k = 0; k < risers_.count; ++k) {
      const u32 i = near_[k];
      levels_[i] = larger(levels_[i], single_under(barrier - risers_.z[k]));
      masses_[i] = risers_.mass[k];
    }
  }

  Params params_;
  const double* const uneven_weights_;
  const Loops& loops_;
  const Distribution law_;
  std::vector<float> levels_, row_;
  std::vector<double> masses_;
  std::vector<u32> near_;
  std::unique_ptr<double[]> columns_;
  size_t capacity_ = 0;
  Risers risers_ = {};
  u32 replicate_ = 0;
  const double* shifts_ = nullptr;
  u64* out_ = nullptr;
  Iteration now_ = {};
  double rise_ = 0.0;
};
