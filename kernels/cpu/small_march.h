// The march of a small Brownian system, with no guess from the host.
//
// Windows cost such a system more than its paths do. So it goes down the tree of spans in order
// of time, and picks each span's paths for a ceiling just over the count of the moment. If the
// count passes that ceiling, the span's parent picks again.
#pragma once
#include "../ceilings.h"
#include "walker.h"

class SmallMarch {
 public:
  // `hits` has an entry for each step, of which the first is known. The walker is this thread's.
  SmallMarch(const Params& params, u32 replicate, Fates fates, Walker& walker, Buckets& buckets,
             Budget& budget, long long* hits)
      : params_(params),
        replicate_(replicate),
        fates_(fates),
        walker_(walker),
        buckets_(buckets),
        resolver_(params, fates, &buckets, 1, nullptr, budget),
        hits_(hits),
        noise_count_(noise_count(params)),
        absorbed_((u32)hits[0]),
        reached_(absorbed_) {}

  static constexpr u32 LEAF = 4;  // steps that are resolved together

  // The walker must hold every living path. `poll` is called now and then.
  template <class Poll>
  void run(Poll poll) {
    visit({1, 0, params_.steps}, 0, params_.particles, poll);
  }

 private:
  static constexpr u32 POLL_STEPS = 1024;

  // The walker's list at this depth has the living paths that may touch the barrier of the count
  // `ceiling`. Stops at the span's end, or where the count passes that.
  template <class Poll>
  void visit(const Span& span, u32 depth, u32 ceiling, Poll poll) {
    if (span.end - span.begin <= LEAF) return resolve(span, depth, ceiling);
    if (span.end - span.begin > POLL_STEPS) poll();
    const Quarters cuts = walker_.refine(depth, span, next_, span.end);
    while (next_ <= span.end && reached_ <= ceiling) {
      const u32 i = child_holding(cuts, next_);
      const Span part = child(span, cuts, i);
      const u32 margin = ceiling_margin(noise_count_, part.end - part.begin);
      const u32 guess = smaller(guess_ceiling(params_, absorbed_, reached_, margin), ceiling);
      const float level = boundary_over(params_, guess) + shift_above(params_, replicate_, next_, part.end);
      if (walker_.select(depth, i, level, reach_of(params_, part)))
        visit(part, depth + 1, guess, poll);
      else
        while (next_ <= part.end) hits_[next_++] = absorbed_;
    }
  }

  void resolve(const Span& leaf, u32 depth, u32 ceiling) {
    u32 low[LEAF], high[LEAF], floors[LEAF], ceilings[LEAF], outcome[COUNTS + LEAF] = {};
    std::fill_n(low, LEAF, absorbed_);
    std::fill_n(high, LEAF, ceiling);
    // No floor: a path that it dropped would be missed if an earlier step had to be tried again.
    std::fill_n(floors, LEAF, as_bits(-INFINITY));
    std::fill_n(ceilings, LEAF, as_bits(boundary_over(params_, ceiling)));
    const Window window = {replicate_, next_, leaf.end + 1 - next_, absorbed_, low, high, floors, ceilings};
    walker_.sweep(leaf, window, buckets_, depth);
    if (std::none_of(buckets_.begin(), buckets_.begin() + LEAF, [](auto& bucket) { return bucket.size(); })) {
      while (next_ <= leaf.end) hits_[next_++] = absorbed_;
      return;
    }
    resolver_.resolve(window, outcome);
    if (outcome[STATUS] == INSIDE && outcome[RESOLVED] < window.length) throw std::bad_alloc();
    for (u32 i = 0; i < LEAF; ++i) buckets_[i].truncate(0);
    for (u32 i = 0; i < outcome[RESOLVED]; ++i) hits_[next_++] = absorbed_ = outcome[COUNTS + i];
    if (absorbed_ > window.absorbed) walker_.drop_absorbed(depth, fates_.gone);
    reached_ = larger(reached_, outcome[STATUS] == ABOVE ? larger(ceiling + 1, absorbed_) : absorbed_);
  }

  const Params& params_;
  const u32 replicate_;
  const Fates fates_;
  Walker& walker_;
  Buckets& buckets_;
  Resolver resolver_;
  long long* const hits_;
  const double noise_count_;  // that moves the barrier by a step's standard deviation
  u32 next_ = 1, absorbed_;
  u32 reached_;  // the next step's barrier stands at this count or higher
};
