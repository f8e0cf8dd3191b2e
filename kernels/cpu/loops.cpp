// Uses no standard templates: the linker could give their AVX copies to portable code.
#include "lanes.h"

#include "loops.h"

namespace {

// For at most STRIP words.
SG_FN void strip_normals(const u32* words, u32 count, float* to) {
  alignas(64) float q[STRIP], w[STRIP];
  for (u32 i = 0; i < count; i += LANES) {
    const F tails = two_tails(load_bits(words + i));
    store(q + i, tails);
    store(w + i, tail_argument(tails));
  }
  for (u32 i = 0; i < count; i += LANES) store(w + i, minus_log2(load(w + i)));
  for (u32 i = 0; i < count; i += LANES)
    store(to + i, quantile(load_bits(words + i), load(q + i), load(w + i)));
}

void normals(const u32* words, u32 count, float* to) {
  for (u32 at = 0; at < count; at += STRIP)
    strip_normals(words + at, smaller<u32>(STRIP, count - at), to + at);
}

#include "bisector.h"
#include "cone.h"
#include "risers.h"

void draw(const Params& params, u32 replicate, u32 first, u32 count, u32* words, float* increments) {
  for (u32 at = 0; at < count; at += STRIP) {
    const u32 size = smaller<u32>(STRIP, count - at);
    alignas(64) u32 bits[STRIP];
    for (u32 i = 0; i < size; i += LANES) {
      const Words<U> drawn = end_words(params, replicate, lane_numbers() + (first + at + i));
      store_bits(words + at + i, drawn.word[0]);
      store_bits(bits + i, drawn.word[1]);
    }
    normals(bits, size, increments + at);
  }
  for (u32 i = 0; i < count; i += LANES)
    store(increments + i, end_increment(params, load(increments + i)));
}

void select_near(const Segments& source, float level, float reach, List& target) {
  // Local copies: the stores below could alias the arguments.
  const Segments from = source;
  const List to = target;
  u32 kept = to.count;
  U place = lane_numbers();
  for (u32 i = 0; i < from.count; i += LANES, place = place + LANES) {
    const U id = from.ids ? load_bits(from.ids + i) : place + from.first;
    const F left = load(from.left + i), right = load(from.right + i);
    const u32 lanes = filled_lanes(from.count - i) &
                      false_lanes(stays_clear(left, right, level, reach) | (id == U((u32)DROPPED)));
    store_packed(to.ids + kept, id, lanes);
    store_packed(to.origin + kept, place, lanes);
    store_packed(to.value[0] + kept, as_bits(left), lanes);
    store_packed(to.value[4] + kept, as_bits(right), lanes);
    kept += count_lanes(lanes);
  }
  target.count = kept;
}

void select_band(const Segments& source, const Band& chosen, List& target) {
  const Segments from = source;
  const Band band = chosen;
  const List to = target;
  const bool has_low = band.low > -INFINITY;
  u32 kept = to.count;
  for (u32 i = 0; i < from.count; i += LANES) {
    const F left = load(from.left + i), right = load(from.right + i);
    u32 lanes = filled_lanes(from.count - i) & false_lanes(stays_clear(left, right, band.high, band.reach));
    if (has_low) lanes &= ~false_lanes(stays_clear(left, right, band.low, band.reach));
    if (!lanes) continue;
    const U id = load_bits(from.ids + i);
    lanes &= false_lanes(id == U((u32)DROPPED));
    store_packed(to.ids + kept, id, lanes);
    store_packed(to.origin + kept, lane_numbers() + (from.first + i), lanes);
    store_packed(to.value[0] + kept, as_bits(left), lanes);
    store_packed(to.value[4] + kept, as_bits(right), lanes);
    kept += count_lanes(lanes);
  }
  target.count = kept;
}

// One inner point of each path in a strip.
SG_FN void fill(Pin pin, const u32* words, u32 count, const float* left, const float* right,
                float* inner) {
  if (pin.weight == 0.0f) return (void)memmove(inner, left, count * sizeof(float));
  normals(words, count, inner);
  for (u32 i = 0; i < count; i += LANES)
    store(inner + i, inner_value(pin, load(left + i), load(right + i), load(inner + i)));
}

void refine(const Params& params, u32 replicate, const Span& span, const Quarters& cuts, u32 from,
            u32 to, List& target) {
  const List list = target;
  const Pins law = pins(params, cuts);
  for (u32 at = 0; at < list.count; at += STRIP) {
    const u32 size = smaller<u32>(STRIP, list.count - at);
    alignas(64) u32 words[3][STRIP];
    for (u32 i = 0; i < size; i += LANES) {
      const Words<U> drawn = bridge_words(params, replicate, load_bits(list.ids + at + i), span.node);
      SG_UNROLL
      for (u32 w = 0; w < 3; ++w) store_bits(words[w] + i, drawn.word[w]);
    }
    float* const* v = list.value;
    fill(law.middle, words[0], size, v[0] + at, v[4] + at, v[2] + at);
    if (from <= cuts.at[2]) fill(law.first, words[1], size, v[0] + at, v[2] + at, v[1] + at);
    if (to > cuts.at[2]) fill(law.third, words[2], size, v[2] + at, v[4] + at, v[3] + at);
  }
}

// Consecutive Sobol points differ within a vector only by their lowest bits' digits.
void sobol_strip(const Params& params, u32 replicate, u32 normal, u32 first, u32 count, u32* words) {
  const u32 dimension = normal + (params.sampling == SOBOL), lane_bits = highest_bit(LANES);
  const Words<u32> key = scramble_key(params, replicate, dimension);
  const U low = sobol_digits(params, dimension, lane_numbers(), lane_bits);
  u32 high[STRIP / LANES] = {sobol_digits(params, dimension, first, params.index_bits)};
  for (u32 i = 0; i * LANES < count; ++i) {
    if (i) high[i] = high[i & (i - 1)] ^ params.directions[dimension][lane_bits + lowest_bit(i)];
    store_bits(words + i * LANES, scrambled(low ^ high[i], key));
  }
}

void split(const Params& params, u32 replicate, u32 first, u32 count, const Span& span,
           const Quarters& cuts, float* const* v) {
  alignas(64) u32 words[3][STRIP];
  if (span.node < sobol_normals(params)) {
    for (u32 w = 0; w < 3; ++w)
      sobol_strip(params, replicate, bridge_normal(span.node, w), first, count, words[w]);
  } else {
    for (u32 i = 0; i < count; i += LANES) {
      const Words<U> drawn = random_words(params, replicate, BRIDGE, lane_numbers() + (first + i), U(span.node));
      SG_UNROLL
      for (u32 w = 0; w < 3; ++w) store_bits(words[w] + i, drawn.word[w]);
    }
  }
  const Pins law = pins(params, cuts);
  fill(law.middle, words[0], count, v[0], v[4], v[2]);
  fill(law.first, words[1], count, v[0], v[2], v[1]);
  fill(law.third, words[2], count, v[2], v[4], v[3]);
}

// A lane for each of `count` replicates.
void fill_lone(const Params& params, u32 first, u32 count, const Span& span, F left, F right, float* out) {
  if (span.end - span.begin < 2) return;
  const Quarters cuts = quarters(params, span);
  const Pins law = pins(params, cuts);
  const Words<U> drawn = random_words(params, lane_numbers() + first, BRIDGE, U(0u), U(span.node));
  const F middle = inner_value(law.middle, left, right, normal(drawn.word[0]));
  const F values[5] = {left, inner_value(law.first, left, middle, normal(drawn.word[1])), middle,
                       inner_value(law.third, middle, right, normal(drawn.word[2])), right};
  for (u32 i = 1; i < 4; ++i) {
    float lanes[LANES];
    store(lanes, values[i]);
    for (u32 lane = 0; lane < count; ++lane) out[lane * ((u64)params.steps + 1) + cuts.at[i]] = lanes[lane];
  }
  for (u32 i = 0; i < 4; ++i) fill_lone(params, first, count, child(span, cuts, i), values[i], values[i + 1], out);
}

void lone_paths(const Params& params, u32 replicates, const float* starts, const float* ends, float* out) {
  const u64 points = (u64)params.steps + 1;
  for (u32 i = 0; i < replicates; ++i) {
    out[i * points] = starts[i];
    out[i * points + params.steps] = ends[i];
  }
  for (u32 i = 0; i < replicates; i += LANES)
    fill_lone(params, i, smaller<u32>(LANES, replicates - i), {1, 0, params.steps}, load(starts + i),
              load(ends + i), out + i * points);
}

u32 dipping(const float* const* values, u32 count, float level, u32* places) {
  const float *a = values[0], *b = values[1], *c = values[2], *d = values[3];
  const F top(level);
  u32 found = 0;
  U place = lane_numbers();
  for (u32 i = 0; i < count; i += LANES, place = place + LANES) {
    const u32 lanes = filled_lanes(count - i) & false_lanes((load(a + i) > top) & (load(b + i) > top) &
                                                            (load(c + i) > top) & (load(d + i) > top));
    store_packed(places + found, place, lanes);
    found += count_lanes(lanes);
  }
  return found;
}

u32 sums_under(const float* a, const float* b, u32 count, float level, u32* places) {
  u32 found = 0;
  for (u32 i = 0; i < count; i += LANES) {
    const u32 lanes = filled_lanes(count - i) & false_lanes(load(a + i) + load(b + i) > F(level));
    store_packed(places + found, lane_numbers() + i, lanes);
    found += count_lanes(lanes);
  }
  return found;
}

void extremes(const double* values, u32 count, double& lowest, double& highest) {
  double lows[WIDE_LANES], highs[WIDE_LANES];
  for (u32 lane = 0; lane < WIDE_LANES; ++lane) lows[lane] = values[0];
  Wide low = load_wide(lows), high = low;
  u32 i = 0;
  for (; i + WIDE_LANES <= count; i += WIDE_LANES) {
    low = wide_min(low, load_wide(values + i));
    high = wide_max(high, load_wide(values + i));
  }
  store_wide(lows, low);
  store_wide(highs, high);
  for (u32 lane = 0; lane < WIDE_LANES; ++lane) {
    const double leftover = values[smaller(i + lane, count - 1)];
    lows[0] = smaller(lows[0], smaller(lows[lane], leftover));
    highs[0] = larger(highs[0], larger(highs[lane], leftover));
  }
  lowest = lows[0];
  highest = highs[0];
}

// Word w of node c goes to planes[w * stride + c].
void spectrum_normals(const Params& params, u32 replicate, u32 particle, u32 quarter, u64 stride,
                      float* planes) {
  for (u32 at = 0; at < quarter; at += STRIP) {
    const u32 size = smaller<u32>(STRIP, quarter - at);
    alignas(64) u32 words[4][STRIP];
    for (u32 i = 0; i < size; i += LANES) {
      const Words<U> drawn =
          random_words(params, replicate, SPECTRUM, U(particle), lane_numbers() + (at + i));
      SG_UNROLL
      for (u32 w = 0; w < 4; ++w) store_bits(words[w] + i, drawn.word[w]);
    }
    for (u32 w = 0; w < 4; ++w) normals(words[w], size, planes + w * stride + at);
  }
  if (!sobol_normals(params)) return;
  for (u32 node = 0; node < quarter && 2 * node <= sobol_normals(params); ++node) {
    const Words<u32> drawn = spectrum_words(params, replicate, particle, node);
    for (u32 w = 0; w < 2; ++w) planes[w * stride + node] = normal(drawn.word[w]);
  }
}

// Consecutive frequencies, whose mirror images run backwards from `mirror`.
void write_frequencies(const float* __restrict weights, long long count, const float* __restrict a,
                       const float* __restrict b, u64 stride, Complex* __restrict direct,
                       Complex* __restrict mirror) {
  // Member by member, since compilers do not vectorise the copy of a struct.
  for (long long i = 0; i < count; ++i) {
    const Complex entry = direct_entry(weights[i], {a[i], a[stride + i]}, {b[i], b[stride + i]});
    direct[i].real = entry.real;
    direct[i].imaginary = entry.imaginary;
  }
  Complex* lowest = mirror - (count - 1);
  for (long long j = 0; j < count; ++j) {
    const long long i = count - 1 - j;
    const Complex entry = mirror_entry(weights[i], {a[i], a[stride + i]}, {b[i], b[stride + i]});
    lowest[j].real = entry.real;
    lowest[j].imaginary = entry.imaginary;
  }
}

void spectrum(const Params& params, u32 replicate, u32 pair, const float* weights, u32 quarter,
              float* scratch, Complex* row) {
  const u64 stride = quarter + PADDING;
  float *a = scratch, *b = scratch + 4 * stride;
  spectrum_normals(params, replicate, 2 * pair, quarter, stride, a);
  spectrum_normals(params, replicate, 2 * pair + 1, quarter, stride, b);
  write_real_frequencies(params, row, weights, quarter, {a[0], a[stride]}, {b[0], b[stride]});
  write_frequencies(weights + 1, quarter - 1, a + 1, b + 1, stride, row + 1, row + 4 * quarter - 1);
  write_frequencies(weights + quarter, quarter, a + 2 * stride, b + 2 * stride, stride,
                    row + quarter, row + 3 * quarter);
}

// XORs the outputs for counter[0] + i, lane by lane, and reports the first lane.
void bare_philox(const u32* counter, const u32* key, u32 count, u32* sum) {
  U total[4] = {U(0u), U(0u), U(0u), U(0u)};
  for (u32 i = 0; i < count; i += LANES) {
    const Words<U> drawn = philox(lane_numbers() + (counter[0] + i), U(counter[1]), U(counter[2]),
                                  U(counter[3]), key[0], key[1]);
    SG_UNROLL
    for (u32 w = 0; w < 4; ++w) total[w] = total[w] ^ drawn.word[w];
  }
  u32 lanes[LANES];
  for (u32 w = 0; w < 4; ++w) {
    store_bits(lanes, total[w]);
    sum[w] = lanes[0];
  }
}

}  // namespace

#if defined(SG_AVX512)
const Loops AVX512_LOOPS = {"avx512",
#elif defined(SG_AVX2)
const Loops AVX2_LOOPS = {"avx2",
#else
const Loops PORTABLE_LOOPS = {"portable",
#endif
                            draw, select_near, select_band, refine, split, lone_paths, raise, dipping,
                            sums_under, extremes, spectrum, bisect, bisect_step, bisect_steps, bare_philox,
                            normals};
