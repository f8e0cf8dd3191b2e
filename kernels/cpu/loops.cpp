// Uses no standard templates: the linker could give their AVX copies to portable code.
#include "lanes.h"

#include "loops.h"

namespace {

void draw(const Model& model, u32 replicate, u32 first, u32 count, u32* words, float* increments) {
  for (u32 i = 0; i < count; i += LANES) {
    const Words<U> drawn = end_words(model, replicate, lane_numbers() + (first + i));
    store_bits(words + i, drawn.word[0]);
    store(increments + i, end_increment(model, drawn.word[1]));
  }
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

void refine(const Model& model, u32 replicate, const Span& span, const Quarters& cuts,
            List& target) {
  const List list = target;
  const Pins law = pins(model, cuts);
  for (u32 i = 0; i < list.count; i += LANES) {
    F value[5];
    const Words<U> drawn = bridge_words(model, replicate, load_bits(list.ids + i), span.node);
    value[0] = load(list.value[0] + i);
    value[4] = load(list.value[4] + i);
    fill_quarters(law, drawn, value);
    SG_UNROLL
    for (int j = 1; j < 4; ++j) store(list.value[j] + i, value[j]);
  }
}

u32 dipping(const List& source, float level, u32* places) {
  const List list = source;
  const F top(level);
  u32 found = 0;
  U place = lane_numbers();
  for (u32 i = 0; i < list.count; i += LANES, place = place + LANES) {
    const u32 lanes = filled_lanes(list.count - i) &
                      false_lanes((load(list.value[1] + i) > top) & (load(list.value[2] + i) > top) &
                                  (load(list.value[3] + i) > top) & (load(list.value[4] + i) > top));
    store_packed(places + found, place, lanes);
    found += count_lanes(lanes);
  }
  return found;
}

void normals(const u32* words, u32 count, float* to) {
  for (u32 i = 0; i < count; i += LANES) store(to + i, normal(load_bits(words + i)));
}

// Word w of node c goes to planes[w * stride + c].
void spectrum_normals(const Model& model, u32 replicate, u32 particle, u32 quarter, u64 stride,
                      float* planes) {
  for (u32 node = 0; node < quarter; node += LANES) {
    const Words<U> drawn =
        random_words(model, replicate, SPECTRUM, U(particle), lane_numbers() + node);
    SG_UNROLL
    for (u32 w = 0; w < 4; ++w) store(planes + w * stride + node, normal(drawn.word[w]));
  }
  if (model.sampling != SOBOL) return;
  for (u32 node = 0; node < SOBOL_NODES; ++node) {
    const Words<u32> drawn = spectrum_words(model, replicate, particle, node);
    for (u32 w = 0; w < 2; ++w) planes[w * stride + node] = normal(drawn.word[w]);
  }
}

void spectrum(const Model& model, u32 replicate, u32 pair, const float* weights, u32 quarter,
              float* scratch, Complex* row) {
  const u64 stride = quarter + PADDING;
  float *a = scratch, *b = scratch + 4 * stride;
  spectrum_normals(model, replicate, 2 * pair, quarter, stride, a);
  spectrum_normals(model, replicate, 2 * pair + 1, quarter, stride, b);
  write_real_frequencies(model, row, weights, quarter, {a[0], a[stride]}, {b[0], b[stride]});
  for (u32 half = 0; half < 2; ++half, a += 2 * stride, b += 2 * stride)
    for (u32 c = 1 - half; c < quarter; ++c)
      write_frequency(row, weights, quarter, half * quarter + c, {a[c], a[stride + c]},
                      {b[c], b[stride + c]});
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
                            draw, select_near, refine, dipping, spectrum, bare_philox, normals};
