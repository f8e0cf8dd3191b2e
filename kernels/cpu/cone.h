// One step of many bisected paths, with a lane for each path. A part of loops.cpp.
//
// A point rests on a cone of coarser ones, and that cone is the same for every path. So where all
// the paths are wanted at one step, as in a blow-up, nothing needs to be decided path by path.
#pragma once

class Cone {
 public:
  Cone(const Params& params, const Filters& filters, const float* factor, u32 replicate, u32 step)
      : params_(params), filters_(filters), replicate_(replicate) {
    Range points = {(int)step, (int)step};
    for (u32 level = filters.levels; level-- > 0;) {
      const Range spans = spans_[level] = {points.first >> 1, (points.last - 1) >> 1};
      const int half = (int)filters.half;
      points_[level + 1] = points;
      if (spans.count())
        points = {spans.first - half + 1, spans.last + half};
      else  // The one point is a point of the coarser level too.
        points = {spans.first, spans.first};
    }
    points_[0] = points;
    columns_ = factor + points.first + (int)filters.margin;
    for (u32 i = 0; i < points.count(); ++i) {
      u32 used = filters.normals;
      while (used && columns_[used * filters.row + i] == 0.0f) --used;
      used_[i / TOGETHER] = larger(used_[i / TOGETHER], used);
      normals_ = larger(normals_, used);
    }
  }

  F point(U particles) {
    F *coarser = values_[0], *finer = values_[1];
    draw_coarse_grid(particles, coarser);
    for (u32 level = 0; level < filters_.levels; ++level) {
      bisect(particles, level, coarser, finer);
      F* const spare = coarser;
      coarser = finer;
      finer = spare;
    }
    return coarser[0];
  }

 private:
  static constexpr u32 TOGETHER = 4;  // coarse points, whose sums stay in registers
  static constexpr u32 MOST = COARSE_SPANS + 4 * MAX_HALF + TOGETHER;  // points or normals of a level

  struct Range {
    int first, last;
    u32 count() const { return (u32)(last + 1 - first); }
  };

  void draw_coarse_grid(U particles, F* points) {
    for (u32 node = 0; 4 * node < normals_; ++node) words_[node] = coarse_words(params_, replicate_, particles, node);
    normals((const u32*)words_, normals_ * LANES, (float*)z_);
    const u32 count = points_[0].count();
    for (u32 i = 0; i < count; i += TOGETHER) {
      u32 column[TOGETHER];  // The last one stands in for those past the end.
      for (u32 k = 0; k < TOGETHER; ++k) column[k] = smaller(i + k, count - 1);
      const float* row = columns_;
      F sums[TOGETHER] = {row[column[0]], row[column[1]], row[column[2]], row[column[3]]};
      for (u32 j = 0; j < used_[i / TOGETHER]; ++j) {
        row += filters_.row;
        SG_UNROLL
        for (u32 k = 0; k < TOGETHER; ++k) sums[k] = sums[k] + z_[j] * row[column[k]];
      }
      for (u32 k = 0; k < TOGETHER; ++k) points[i + k] = sums[k];
    }
  }

  // Returns the normal of the level's first span.
  const F* draw_normals(U particles, u32 level) {
    const u32 slot = midpoint_slot(level, spans_[level].first - (int)TAPS + 1);
    const u32 skipped = slot % 4, count = spans_[level].count() + 2 * (TAPS - 1);
    for (u32 i = 0; 4 * i < skipped + count; ++i)
      words_[i] = random_words(params_, replicate_, MIDPOINTS, particles, U(slot / 4 + i));
    normals((const u32*)words_ + skipped * LANES, count * LANES, (float*)z_);
    return z_ + TAPS - 1;
  }

  void bisect(U particles, u32 level, const F* coarser, F* finer) {
    const Range spans = spans_[level], points = points_[level + 1];
    const F* z = spans.count() ? draw_normals(particles, level) : nullptr;
    for (int i = points.first; i <= points.last; ++i) {
      const int span = i >> 1;
      const F* left = coarser + (span - points_[level].first);
      if (i % 2)
        *finer++ = midpoint(filters_, level, left, z + (span - spans.first), [](const F* x) { return *x; });
      else
        *finer++ = *left;
    }
  }

  const Params& params_;
  const Filters& filters_;
  const u32 replicate_;
  Range points_[MAX_LEVELS + 1], spans_[MAX_LEVELS];  // that each level needs, and that it bisects
  const float* columns_;                              // of the factor, from the first coarse point's on
  u32 used_[MOST / TOGETHER] = {}, normals_ = 0;      // past which those columns are 0
  Words<U> words_[MOST / 4];
  F z_[MOST], values_[2][MOST];
};

void bisect_step(const Params& params, const Filters& filters, const float* factor, u32 replicate, u32 step,
                 const u32* particles, u32 count, float* z) {
  Cone cone(params, filters, factor, replicate, step);
  for (u32 i = 0; i < count; i += LANES) store(z + i, cone.point(load_bits(particles + i)));
}
