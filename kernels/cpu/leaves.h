// Every Brownian path at every step, made a leaf of the tree of spans at a time.
#pragma once
#include <algorithm>
#include <utility>
#include <vector>

#include "loops.h"

class Leaves {
 public:
  static constexpr u32 STEPS = 16;  // of a leaf, at most: its rows should stay in cache

  Leaves(const Params& params, const Loops& loops)
      : params_(params), loops_(loops), stride_(((size_t)params.particles + PADDING + 15) / 16 * 16 | 16) {
    // Uneven cuts are as deep as those of the next power of two.
    for (u64 length = STEPS; length < params.steps; length *= 4) ++depths_;
    ancestors_.resize(strips() * (size_t)depths_);
  }

  size_t stride() const { return stride_; }
  size_t rows_size() const { return (STEPS + 1) * stride_; }
  u32 strips() const { return (params_.particles + STRIP - 1) / STRIP; }

  // `ends` has every path's last value.
  void begin(u32 replicate, const float* ends) {
    replicate_ = replicate;
    ends_ = ends;
    for (Ancestor& ancestor : ancestors_) ancestor.node = 0;
  }

  // The leaf that starts at this step.
  Span leaf_from(u32 step) const {
    Span span = {1, 0, params_.steps};
    while (span.end - span.begin > STEPS) {
      const Quarters cuts = quarters(params_, span);
      span = child(span, cuts, child_holding(cuts, step + 1));
    }
    return span;
  }

  // Row i gets the step leaf.begin + i. A strip's leaves must come in order.
  void fill(const Span& leaf, u32 strip, float* rows) {
    const u32 first = strip * STRIP, count = smaller<u32>(STRIP, params_.particles - first);
    static const float ZEROS[STRIP] = {};
    const float *left = ZEROS, *right = ends_ + first;
    Ancestor* above = ancestors_.data() + (size_t)strip * depths_;
    for (Span span = {1, 0, params_.steps}; span.node != leaf.node; ++above) {
      const Quarters cuts = quarters(params_, span);
      auto& v = above->values;
      if (std::exchange(above->node, span.node) != span.node) {
        std::copy_n(left, count, v[0]);
        std::copy_n(right, count, v[4]);
        float* const values[5] = {v[0], v[1], v[2], v[3], v[4]};
        loops_.split(params_, replicate_, first, count, span, cuts, values);
      }
      const u32 i = child_holding(cuts, leaf.end);
      span = child(span, cuts, i);
      left = v[i];
      right = v[i + 1];
    }
    rows += first;
    std::copy_n(left, count, rows);
    std::copy_n(right, count, rows + (leaf.end - leaf.begin) * stride_);
    fill_between(leaf, leaf.begin, first, count, rows);
  }

 private:
  struct alignas(64) Ancestor {
    float values[5][STRIP] = {};
    u32 node = 0;
  };

  void fill_between(const Span& span, u32 base, u32 first, u32 count, float* rows) const {
    if (span.end - span.begin < 2) return;
    const Quarters cuts = quarters(params_, span);
    float* values[5];
    for (u32 i = 0; i < 5; ++i) values[i] = rows + (cuts.at[i] - base) * stride_;
    loops_.split(params_, replicate_, first, count, span, cuts, values);
    for (u32 i = 0; i < 4; ++i) fill_between(child(span, cuts, i), base, first, count, rows);
  }

  const Params& params_;
  const Loops& loops_;
  const size_t stride_;
  u32 depths_ = 1, replicate_ = 0;
  const float* ends_ = nullptr;
  std::vector<Ancestor> ancestors_;
};
