// The vector loops of ../bisection.h, along one path at a time. A part of loops.cpp.
#pragma once

// A midpoint's sum is one long chain, and a second beside it fills the pipeline.
struct TwoVectors {
  F first, second;
};
SG_FN TwoVectors operator+(TwoVectors x, TwoVectors y) { return {x.first + y.first, x.second + y.second}; }
SG_FN TwoVectors operator*(TwoVectors x, float y) { return {x.first * y, x.second * y}; }

class Bisector {
 public:
  static constexpr int RUN = 128;

  Bisector(const Params& params, const Bisecting& job) : params_(params), job_(job) {}

  // Particles wait for a group, whose coarse grids take one reading of the factor.
  void add(u32 particle) {
    group_[waiting_++] = particle;
    if (waiting_ == GROUP) flush();
  }

  void flush() {
    if (waiting_) draw_coarse_grids();
    for (member_ = 0; member_ < waiting_; ++member_) {
      particle_ = group_[member_];
      start_ = job_.starts[particle_ - job_.first];
      descend(job_.filters, job_.limits, *this);
    }
    waiting_ = 0;
  }

  float* values(u32 level) { return level ? values_[level - 1] : coarse_[member_]; }
  void keep(u32 level, Stretch stretch) { stack_[level] = stretch; }
  Stretch kept(u32 level) const { return stack_[level]; }

  u32 dips(const float* left, const float* right, float reach, const float* limits, int count) const {
    u32 bits = 0;
    for (u32 i = 0; i < 32; i += LANES) {
      const auto over = stays_over(F(start_), load(left + i), load(right + i), reach, load(limits + i));
      bits |= (false_lanes(over) & filled_lanes(LANES)) << i;
    }
    return count < 32 ? bits & ((1u << count) - 1) : bits;
  }

  void bisect(u32 level, const float* __restrict from, int first, int count) {
    const u32 slot = midpoint_slot(level, first - (int)TAPS + 1);
    const u32 skipped = slot % 4, needed = skipped + count + 2 * (TAPS - 1);
    draw_words(MIDPOINTS, slot / 4, needed);
    strip_normals(words_, needed, z_);
    const float* z = z_ + skipped + TAPS - 1;
    float* __restrict to = values_[level];
    auto put = [&](int i, F middle) {
      const U both[2] = {load_bits(from + i), as_bits(middle)};
      store_zipped(to + 2 * i, both);
    };
    int i = 0;
    for (; i + (int)LANES < count; i += 2 * LANES) {
      const TwoVectors middles = midpoint(job_.filters, level, from + i, z + i, [](const float* x) {
        return TwoVectors{load(x), load(x + LANES)};
      });
      put(i, middles.first);
      put(i + LANES, middles.second);
    }
    if (i < count) put(i, midpoint(job_.filters, level, from + i, z + i, [](const float* x) { return load(x); }));
    to[2 * count] = from[count];
    made += count;
  }

  void found(u32 step, const float* z, u32 bits) const {
    job_.found(job_.sink, particle_, start_, step, z, bits);
  }

  u64 made = 0;

 private:
  static constexpr u32 GROUP = 4;
  static constexpr u32 MOST = STRIP + PADDING;  // of a run's normals or midpoints
  static_assert(RUN + 2 * MAX_HALF + 2 * TAPS + 4 <= STRIP, "a run's normals make one strip");

  // The words of consecutive nodes, in order.
  void draw_words(Purpose purpose, u32 node, u32 count) {
    for (u32 at = 0; at < count; at += 4 * LANES) {
      const Words<U> drawn = random_words(params_, job_.replicate, purpose, U(particle_),
                                          lane_numbers() + (node + at / 4));
      store_zipped(words_ + at, drawn.word);
    }
  }

  // One particle's point has a lane for each dimension.
  void draw_sobol_words() {
    const u32 count = sobol_normals(params_);
    if (count < SOBOL_DIMENSIONS) {
      for (u32 j = 0; j < count; ++j) words_[j] = sobol_normal_word(params_, job_.replicate, j, particle_);
      return;
    }
    // The digits go on from the last particle's, as few of the bits differ.
    for (u32 changed = particle_ ^ digits_of_; changed; changed &= changed - 1)
      for (u32 j = 0; j < count; ++j) digits_[j] ^= params_.directions[j][lowest_bit(changed)];
    digits_of_ = particle_;
    for (u32 j = 0; j < count; j += LANES) {
      if (!has_keys_) keys_[j / LANES] = scramble_key(params_, job_.replicate, lane_numbers() + j);
      store_bits(words_ + j, scrambled(load_bits(digits_ + j), keys_[j / LANES]));
    }
    has_keys_ = true;
  }

  void draw_coarse_grids() {
    const Filters& filters = job_.filters;
    for (u32 member = 0; member < waiting_; ++member) {
      particle_ = group_[member];
      if (sobol_normals(params_) < filters.normals) draw_words(COARSE, 0, filters.normals);
      if (sobol_normals(params_)) draw_sobol_words();
      strip_normals(words_, filters.normals, coarse_z_[member]);
    }
    for (u32 i = 0; i < filters.points; i += LANES) {
      const float* row = job_.factor + i;
      F sums[GROUP] = {load(row), load(row), load(row), load(row)};
      const u32 normals = larger(filters.used[i / 16], filters.used[(i + LANES - 1) / 16]);
      for (u32 j = 0; j < normals; ++j) {
        const F part = load(row += filters.row);
        SG_UNROLL
        for (u32 member = 0; member < GROUP; ++member)
          sums[member] = sums[member] + part * coarse_z_[member][j];
      }
      SG_UNROLL
      for (u32 member = 0; member < GROUP; ++member) store(coarse_[member] + i, sums[member]);
    }
  }

  const Params& params_;
  const Bisecting& job_;
  u32 group_[GROUP], waiting_ = 0, member_ = 0, particle_ = 0;
  float start_ = 0.0f;
  u32 digits_[SOBOL_DIMENSIONS] = {}, digits_of_ = 0;
  Words<U> keys_[SOBOL_DIMENSIONS / LANES];
  bool has_keys_ = false;
  Stretch stack_[MAX_LEVELS];
  alignas(64) u32 words_[MOST] = {};
  alignas(64) float z_[MOST] = {}, values_[MAX_LEVELS][2 * STRIP] = {};
  alignas(64) float coarse_z_[GROUP][STRIP] = {}, coarse_[GROUP][STRIP] = {};
};

// Most particles are far from the barrier, which four normals each can tell for a vector of them.
u64 bisect(const Params& params, const Bisecting& job) {
  Bisector bisector(params, job);
  for (u32 at = 0; at < job.count; at += LANES) {
    u32 near = ~0u;
    if (job.top < INFINITY) {
      const Words<U> drawn = coarse_words(params, job.replicate, lane_numbers() + (job.first + at), 0);
      const F z[4] = {normal(drawn.word[0]), normal(drawn.word[1]), normal(drawn.word[2]),
                      normal(drawn.word[3])};
      near = false_lanes(scouted_clear(job.filters, load(job.starts + at), z, job.top));
    }
    for (near &= filled_lanes(job.count - at); near; near &= near - 1) {
      const u32 i = at + lowest_bit(near);
      if (!job.gone || !job.gone[i]) bisector.add(job.first + i);
    }
  }
  bisector.flush();
  return bisector.made;
}
