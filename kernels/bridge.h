// Brownian paths by bisection, two levels at a time.
//
// With steps = m * 2^p and m odd, spans are first cut between the m blocks of 2^p
// steps, unevenly where they must be, and blocks are then halved. Doubling the steps
// leaves every cut, node number and weight as it was, so the paths are nested.
#pragma once
#include "normal.h"
#include "streams.h"

// Steps begin..end of the grid. The whole grid is node 1; node i has children 4i..4i+3.
struct Span {
  u32 node, begin, end;
};

// A single step is cut at its start, which leaves an empty first half.
SG_FN u32 cut(const Params& params, u32 begin, u32 end) {
  const u32 half = (end - begin) / 2;
  return begin + (end - begin > params.odd_unit ? half & (0u - params.odd_unit) : half);
}

struct Quarters {
  u32 at[5];
};

SG_FN Quarters quarters(const Params& params, const Span& span) {
  const u32 middle = cut(params, span.begin, span.end);
  return {{span.begin, cut(params, span.begin, middle), middle, cut(params, middle, span.end),
           span.end}};
}

// Spelt out because a variable index would send a GPU's array to slow memory.
template <class T>
SG_FN T pick(const T* four, u32 i) {
  return i == 0 ? four[0] : i == 1 ? four[1] : i == 2 ? four[2] : four[3];
}

SG_FN Span child(const Span& span, const Quarters& cuts, u32 i) {
  return {4 * span.node + i, pick(cuts.at, i), pick(cuts.at + 1, i)};
}

// The first child that ends at or after `step`.
SG_FN u32 child_holding(const Quarters& cuts, u32 step) {
  return (u32)(step > cuts.at[1]) + (step > cuts.at[2]) + (step > cuts.at[3]);
}

// The law of a bridge at one inner point.
struct Pin {
  float weight, deviation;
};

SG_FN Pin pin(const Params& params, u32 begin, u32 inner, u32 end) {
  if (inner == begin) return {0.0f, 0.0f};
  const float weight = to_float(inner - begin) / to_float(end - begin);
  return {weight, square_root(params.step_variance * (weight * to_float(end - inner)))};
}

struct Pins {
  Pin middle, first, third;
};

SG_FN Pins pins(const Params& params, const Quarters& cuts) {
  const u32* at = cuts.at;
  return {pin(params, at[0], at[2], at[4]), pin(params, at[0], at[1], at[2]),
          pin(params, at[2], at[3], at[4])};
}

template <class F>
SG_FN F inner_value(const Pin& pin, F left, F right, F z) {
  return left + ((right - left) * pin.weight + z * pin.deviation);
}

template <class F>
SG_FN F end_increment(const Params& params, F z) {
  return z * params.end_deviation + params.end_mean;
}

// A bridge from a above a level to b above it touches with probability exp(-2ab / variance).
// That is under 5e-18 when ab > reach = 20 * variance.
template <class F>
SG_FN auto stays_clear(F left, F right, float level, float reach) -> decltype(left > right) {
  const F a = left - level, b = right - level;
  return (a > F(0.0f)) & (a * b > F(reach));
}

SG_FN float reach_of(const Params& params, const Span& span) {
  return params.reach * to_float(span.end - span.begin);
}
