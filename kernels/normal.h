// A standard normal from 32 random bits, by the inverse CDF at (word + 1/2) / 2^32.
//
// With q = 2 * tail probability and w = -log2(q * (2 - q)), the quantile is (1 - q)
// times a smooth function of w, fitted here by one minimax rational function, so
// there is no branch. normal(~word) == -normal(word) exactly.
#pragma once
#include "scalar.h"

// -log2(x) for 0 < x < sqrt(2).
template <class F>
SG_FN F minus_log2(F x) {
  const u32 root_half = 0x3F3504F3u;
  const auto bits = as_bits(x) + (0x3F800000u - root_half);
  const F f = as_float((bits & 0x007FFFFFu) + root_half) - 1.0f;
  const F octaves = to_float((bits >> 23) ^ 127u);
  const F f2 = f * f;
  const F even = ((f2 * -0.17063595f + -0.29726335f) * f2 + -0.48046497f) * f2 + -1.4426997f;
  const F odd = (f2 * 0.27270123f + 0.35896152f) * f2 + 0.7213759f;
  return octaves + (even * f + odd * f2);
}

// The steps of `normal` have names so that the CPU can run each as a loop of its own.
template <class U>
SG_FN auto two_tails(U word) -> decltype(as_float(word)) {
  const U tail = word ^ (U(0u) - (word >> 31));
  return (to_float(tail) + 0.5f) * 4.656612873077393e-10f;  // 2^-31
}

template <class F>
SG_FN F tail_argument(F q) {
  return q * (F(2.0f) - q);
}

template <class U, class F>
SG_FN F quantile(U word, F q, F w) {
  const F top =
      ((((w * 4.761049e-06f + 2.3239808e-04f) * w + 3.9586625e-03f) * w + 4.315818e-02f) * w +
       0.3134484f) * w + 1.2533149f;
  const F bottom =
      ((((w * 1.6461541e-07f + 3.9659495e-05f) * w + 7.614959e-04f) * w + 1.571182e-02f) * w +
       6.86339e-02f) * w + 1.0f;
  return as_float(as_bits((q - 1.0f) * top / bottom) ^ (word & 0x80000000u));
}

template <class U>
SG_FN auto normal(U word) -> decltype(as_float(word)) {
  const auto q = two_tails(word);
  return quantile(word, q, minus_log2(tail_argument(q)));
}
