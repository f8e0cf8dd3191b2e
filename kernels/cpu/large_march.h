// The march of one large Brownian system, with no guess from the host.
//
// It asks a System for pools and windows, as stefan_gpu/_solvers/particles/march does, but takes
// microseconds to guess where Python takes a tenth of a window's time. So it can afford to cut the
// grid into shorter spans wherever the count rises fast. A guess changes the cost, and never a count.
#pragma once
#include <functional>

#include "../ceilings.h"
#include "system.h"

// Returns the bound on the other side from `boundary_over`. One that could make a subnormal sum is 0.
inline float boundary_under(const Params& params, u32 count) {
  const double lower = barrier(params, count, 0.0) * (1 - 0x1p-18);
  return lower < 1e-30 ? 0.0f : (float)smaller(lower, 0x1p62);
}

class LargeMarch {
 public:
  // `hits` has an entry for each step, of which the first is known. `report` hears the share of
  // the steps that is done.
  LargeMarch(System& system, long long* hits, std::function<void(double)> report)
      : system_(system),
        params_(system.params()),
        hits_(hits),
        report_(report),
        noise_count_(noise_count(params_)),
        absorbed_((u32)hits[0]),
        needed_(absorbed_) {}

  // Returns the first step that is not resolved. That lies past the last, unless memory ran out.
  u32 run() {
    try {
      visit({-1, 0, {1, 0, params_.steps}}, params_.particles);
    } catch (const std::bad_alloc&) {
      system_.release();
    }
    return next_;
  }

 private:
  // The count is guessed to go on at its recent rate, give or take these three.
  static constexpr double DOUBT = 0.2;     // a share of that rate
  static constexpr double SIGMAS = 4.0;    // standard deviations of a Poisson count
  static constexpr double MARGIN = 0.05;   // steps' noise
  static constexpr double OPENING = 0.6;   // A window ends where the doubt is so many steps' noise.
  static constexpr double LEAST_MARGIN = 8.0, LEAST_OPENING = 32.0;  // counts
  static constexpr u32 FIRST_WINDOW = 16, LONGEST_WINDOW = 256;      // steps
  static constexpr u32 SHORTEST_POOL = 16;  // steps: a span of no more is never cut
  // A pool reaches over the trend by so many deviations of a path over its span. The first has no
  // trend to go by, and is the costliest to fill again.
  static constexpr double ROOM = 0.5, FIRST_ROOM = 1.5;
  // A pool that reaches over this share of the living is not tried for a cascade. If that passed
  // the narrower ones, it is probably a blow-up, which needs every path.
  static constexpr double WIDEST_TRY = 0.125;

  // The source has the living paths that may touch the barrier of the count `ceiling`. Stops at
  // the end of its span, or where the next window needs a higher ceiling.
  void visit(const Source& source, u32 ceiling) {
    const Span& span = source.span;
    while (next_ <= span.end && needed_ <= ceiling) {
      const u32 steps = span.end - span.begin, length = window_length();
      if (in_cascade_)
        try_cascade(source, ceiling);
      else if (steps > SHORTEST_POOL && (steps > LONGEST_WINDOW || span.end + 1 - next_ > length))
        visit_quarters(source, ceiling);
      else
        sweep_window(source, ceiling, smaller(length, span.end + 1 - next_));
    }
  }

  void visit_quarters(const Source& source, u32 most) {
    const Span& span = source.span;
    const u32 level = (u32)(source.level + 1), ceiling = smaller(pool_ceiling(span), most);
    const float height = boundary_over(params_, ceiling);
    system_.refine(source, level, span, &height);
    const Quarters cuts = quarters(params_, span);
    while (next_ <= span.end && needed_ <= ceiling) {
      const u32 i = child_holding(cuts, next_);
      visit({(int)level, i, child(span, cuts, i)}, ceiling);
    }
  }

  // Twice the count's trend, but a pool costs more once that passes the paths' own reach.
  u32 pool_ceiling(const Span& span) const {
    if (params_.reach == INFINITY) return params_.particles;
    const double reach = noise_count_ * sqrt((double)(span.end - span.begin));
    const double trend = smaller(2 * rate_ * (span.end + 1 - next_), 2 * reach);
    const double room = reach * (next_ == 1 && span.node == 1 ? FIRST_ROOM : ROOM);
    return capped(larger<double>(2.0 * needed_ - absorbed_, high_after(1)) + trend + room);
  }

  // The first windows are short, since the rate is not yet known.
  u32 window_length() const {
    const double opening = larger(OPENING * noise_count_, LEAST_OPENING);
    const u32 longest = smaller(larger(FIRST_WINDOW, 3 * next_), LONGEST_WINDOW);
    return (u32)smaller<double>(1 + opening / (DOUBT * rate_ + 1e-9), longest);
  }

  double doubt_after(u32 steps) const {
    const double expected = rate_ * steps;
    return DOUBT * expected + SIGMAS * sqrt(expected) + larger(MARGIN * noise_count_, LEAST_MARGIN);
  }

  u32 capped(double count) const { return (u32)smaller<double>(count, params_.particles); }

  // The explicit scheme's barrier lags a step.
  u32 high_after(u32 steps) const {
    if (!params_.implicit) --steps;
    return capped(needed_ + rate_ * steps + doubt_after(steps));
  }

  u32 low_after(u32 steps) const {
    return capped(absorbed_ + larger(rate_ * (steps - 1) - doubt_after(steps), 0.0));
  }

  void sweep_window(const Source& source, u32 ceiling, u32 length) {
    if (high_after(1) > ceiling) {
      needed_ = high_after(1);
      return;
    }
    while (high_after(length) > ceiling) --length;
    open_window(length);
    for (u32 i = 0; i < length; ++i) set_corridor(i, low_after(i + 1), high_after(i + 1));
    sweep(source);
  }

  // A step that has passed the first ceiling of its window is tried alone, from ever wider pools.
  void try_cascade(const Source& source, u32 ceiling) {
    const u32 living = params_.particles - absorbed_;
    if (ceiling < params_.particles && ceiling - absorbed_ > WIDEST_TRY * living) {
      needed_ = ceiling + 1;
      return;
    }
    open_window(1);
    set_corridor(0, absorbed_, ceiling);
    sweep(source);
  }

  // The row has the layout of kernels/window.h.
  void open_window(u32 length) {
    width_ = length;
    row_.assign({next_, length, absorbed_});
    row_.resize(3 + 4 * length);
  }

  void set_corridor(u32 i, u32 low, u32 high) {
    u32* column = row_.data() + 3 + i;
    column[0] = i ? larger(low, column[-1]) : low;
    column[width_] = high;
    column[2 * width_] = as_bits(boundary_under(params_, column[0]));
    column[3 * width_] = as_bits(boundary_over(params_, high));
  }

  void sweep(const Source& source) {
    outcome_.assign(COUNTS + width_, 0);
    system_.sweep(source, row_.data(), width_, outcome_.data());
    const u32 resolved = outcome_[RESOLVED], recent = (resolved + 1) / 2;
    for (u32 i = 0; i < resolved; ++i) hits_[next_++] = absorbed_ = outcome_[COUNTS + i];
    if (recent) rate_ = (double)(absorbed_ - hits_[next_ - 1 - recent]) / recent;
    const bool passed = outcome_[STATUS] == ABOVE;
    in_cascade_ = passed && !resolved;
    needed_ = absorbed_;
    if (passed) needed_ = larger(needed_, read_window(row_.data(), width_, 0).high[resolved] + 1);
    while (absorbed_ == params_.particles && next_ <= params_.steps) hits_[next_++] = absorbed_;
    report_((double)(next_ - 1) / params_.steps);
  }

  System& system_;
  const Params& params_;
  long long* const hits_;
  const std::function<void(double)> report_;
  const double noise_count_;  // that moves the barrier by a step's standard deviation
  u32 next_ = 1, absorbed_;
  u32 needed_;  // the least ceiling under which the next step is worth trying
  double rate_ = 0.0;  // absorptions in a step
  bool in_cascade_ = false;
  u32 width_ = 0;
  std::vector<u32> row_, outcome_;
};
