// Consecutive steps of many bisected paths, with a lane for each path. A part of loops.cpp.
//
// Those steps rest on a cone of coarser points, and that cone is the same for every path. So where
// all the paths are wanted, as at a blow-up or in conditional sampling, nothing needs to be decided
// path by path.
#pragma once

class Cone {
 public:
  // `room` must have space for `cone_floats(last - first + 1)` floats, and be aligned for vectors.
  Cone(const Params& params, const Filters& filters, const float* factor, u32 replicate, u32 first, u32 last,
       float* room)
      : params_(params), filters_(filters), replicate_(replicate) {
    Range points = {(int)first, (int)last};
    const u32 half_width = points.count() / 2 + CONE_MARGIN;
    z_ = (F*)room;
    values_[0] = z_ + half_width;
    values_[1] = values_[0] + half_width;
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

  // Calls put(i, Z) for the i-th step. `coarse(node)` gives the words of the paths' coarse grids.
  template <class Coarse, class Put>
  void make(U particles, Coarse coarse, Put put) {
    F *coarser = values_[0], *finer = values_[1];
    draw_normals(coarse, 0, normals_);
    sum_coarse_grid(coarser);
    for (u32 level = 0; level + 1 < filters_.levels; ++level) {
      bisect(particles, level, coarser, [finer](u32 i, F z) { finer[i] = z; });
      F* const spare = coarser;
      coarser = finer;
      finer = spare;
    }
    if (filters_.levels) return bisect(particles, filters_.levels - 1, coarser, put);
    for (u32 i = 0; i < points_[0].count(); ++i) put(i, coarser[i]);
  }

 private:
  static constexpr u32 TOGETHER = 4;  // coarse points, whose sums stay in registers
  static constexpr u32 NODES = 8;     // whose words are turned into normals together

  struct Range {
    int first, last;
    u32 count() const { return (u32)(last + 1 - first); }
  };

  // Fills z_ from the words of the nodes 0, 1, ..., without the first `skipped` of them.
  template <class Draw>
  void draw_normals(Draw draw, u32 skipped, u32 count) {
    Words<U> words[NODES];
    for (u32 node = 0, done = 0; done < count; node += NODES, skipped = 0) {
      const u32 size = smaller(count - done, 4 * NODES - skipped);
      for (u32 i = 0; 4 * i < skipped + size; ++i) words[i] = draw(node + i);
      normals((const u32*)words + skipped * LANES, size * LANES, (float*)(z_ + done));
      done += size;
    }
  }

  void sum_coarse_grid(F* points) const {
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

  template <class Put>
  void bisect(U particles, u32 level, const F* coarser, Put put) {
    const Range spans = spans_[level], points = points_[level + 1];
    for (int i = points.first + (points.first & 1); i <= points.last; i += 2)
      put(i - points.first, coarser[(i >> 1) - points_[level].first]);
    const u32 count = spans.count();
    if (!count) return;
    const u32 slot = midpoint_slot(level, spans.first - (int)TAPS + 1);
    draw_normals([&](u32 i) { return random_words(params_, replicate_, MIDPOINTS, particles, U(slot / 4 + i)); },
                 slot % 4, count + 2 * (TAPS - 1));
    const F *left = coarser + (spans.first - points_[level].first), *z = z_ + TAPS - 1;
    const u32 place = (u32)(2 * spans.first + 1 - points.first);
    u32 i = 0;
    for (; i + 1 < count; i += 2) {
      const TwoVectors middles =
          midpoint(filters_, level, left + i, z + i, [](const F* x) { return TwoVectors{x[0], x[1]}; });
      put(place + 2 * i, middles.first);
      put(place + 2 * i + 2, middles.second);
    }
    if (i < count) put(place + 2 * i, midpoint(filters_, level, left + i, z + i, [](const F* x) { return *x; }));
  }

  const Params& params_;
  const Filters& filters_;
  const u32 replicate_;
  Range points_[MAX_LEVELS + 1], spans_[MAX_LEVELS];     // that each level needs, and that it bisects
  const float* columns_;                                 // of the factor, from the first coarse point's on
  u32 used_[CONE_MARGIN / TOGETHER] = {}, normals_ = 0;  // past which those columns are 0
  F *z_, *values_[2];
};

void bisect_step(const Params& params, const Filters& filters, const float* factor, u32 replicate, u32 step,
                 const u32* particles, u32 count, float* z) {
  alignas(64) float room[cone_floats(1)];
  Cone cone(params, filters, factor, replicate, step, step, room);
  for (u32 i = 0; i < count; i += LANES) {
    const U ids = load_bits(particles + i);
    cone.make(ids, [&](u32 node) { return coarse_words(params, replicate, ids, node); },
              [&](u32, F point) { store(z + i, point); });
  }
}

// The same words as `coarse_words`, for consecutive particles of a conditional run. Their Sobol
// points share their keys, and differ within a vector only by their lowest bits' digits.
class ConditionalWords {
 public:
  ConditionalWords(const Params& params, u32 replicate) : params_(params), replicate_(replicate) {
    for (u32 dimension = 0; dimension < SOBOL_DIMENSIONS; ++dimension) {
      keys_[dimension] = scramble_key(params, replicate, dimension);
      low_digits_[dimension] = sobol_digits(params, dimension, lane_numbers(), highest_bit(LANES));
    }
  }

  // `first` must be a multiple of LANES.
  Words<U> operator()(u32 first, u32 node) const {
    if (4 * node >= SOBOL_DIMENSIONS) return coarse_words(params_, replicate_, lane_numbers() + first, node);
    Words<U> drawn;
    for (u32 w = 0, dimension = 4 * node; w < 4; ++w, ++dimension) {
      u32 high = 0;
      for (u32 bits = first; bits; bits &= bits - 1) high ^= params_.directions[dimension][lowest_bit(bits)];
      drawn.word[w] = scrambled(low_digits_[dimension] ^ high, keys_[dimension]);
    }
    return drawn;
  }

 private:
  const Params& params_;
  const u32 replicate_;
  Words<u32> keys_[SOBOL_DIMENSIONS];
  U low_digits_[SOBOL_DIMENSIONS];
};

void bisect_steps(const Params& params, const Filters& filters, const float* factor, const Tile& tile,
                  float* room) {
  Cone cone(params, filters, factor, tile.replicate, tile.first_step, tile.last_step, room);
  const ConditionalWords words(params, tile.replicate);
  for (u32 first = tile.first; first < tile.first + tile.count; first += LANES) {
    float* const out = tile.rows + first;
    const u64 stride = tile.stride;
    cone.make(lane_numbers() + first, [&](u32 node) { return words(first, node); },
              [=](u32 row, F z) { store(out + row * stride, z); });
  }
}
