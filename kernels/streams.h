// Where every random bit comes from. The Philox key is the seed and the counter is
// (particle, node, replicate, purpose). Released streams never change: new uses
// take a new purpose.
#pragma once
#include "params.h"
#include "philox.h"

enum Purpose : u32 {
  ENDS,      // word 0: the initial position; word 1: the path's end
  BRIDGE,    // words 0, 1, 2: a span's middle, first quarter and third quarter
  SPECTRUM,  // the Fourier coefficients of a fractional path: see spectrum.h
  SCRAMBLE,  // the scramble of Sobol dimension `node`
  COARSE,    // a bisected path's coarse grid, four normals a node: see bisection.h
  MIDPOINTS,  // the same for its finer levels
  PATH_SCRAMBLE,  // as SCRAMBLE, where the initial position is integrated out
  TAIL_SHIFT,  // word 0: the shift of a common path, which only the host draws
};

template <class U, class Replicate>
SG_FN Words<U> random_words(const Params& params, Replicate replicate, Purpose purpose, U particle,
                            U node) {
  // Particles 2i and 2i + 1 of an antithetic run get complementary bits.
  const u32 paired = params.sampling == ANTITHETIC;
  Words<U> drawn = philox(particle >> paired, node, U(replicate + params.first_replicate),
                          U(purpose + params.stream), params.key[0], params.key[1]);
  if (paired) {
    const U flip = U(0u) - (particle & 1u);
    SG_UNROLL
    for (int i = 0; i < 4; ++i) drawn.word[i] = drawn.word[i] ^ flip;
  }
  return drawn;
}

template <class U>
SG_FN U reverse_bits(U x) {
  x = ((x >> 1) & 0x55555555u) | ((x & 0x55555555u) << 1);
  x = ((x >> 2) & 0x33333333u) | ((x & 0x33333333u) << 2);
  x = ((x >> 4) & 0x0F0F0F0Fu) | ((x & 0x0F0F0F0Fu) << 4);
  x = ((x >> 8) & 0x00FF00FFu) | ((x & 0x00FF00FFu) << 8);
  return (x >> 16) | (x << 16);
}

// One coordinate of a Sobol point. The digits are held in reverse.
template <class U>
SG_FN U sobol_digits(const Params& params, u32 dimension, U particle, u32 bits) {
  U x(0u);
  for (u32 bit = 0; bit < bits; ++bit)
    x = x ^ ((U(0u) - ((particle >> bit) & 1u)) & params.directions[dimension][bit]);
  return x;
}

template <class U>
SG_FN Words<U> scramble_key(const Params& params, u32 replicate, U dimension) {
  const Purpose purpose = params.sampling == SOBOL ? SCRAMBLE : PATH_SCRAMBLE;
  return philox<U>(U(0u), dimension, U(params.first_replicate + replicate), U((u32)purpose), params.key[0],
                   params.key[1]);
}

// A nested scramble: sums and products let each digit depend on the earlier ones only (Laine and
// Karras, 2011). The first sum makes every point exactly uniform.
template <class U, class Key>
SG_FN U scrambled(U x, const Words<Key>& key) {
  x = (x + key.word[0]) * (key.word[1] | 1u);
  x = x ^ (x * (key.word[2] << 1));
  x = x + key.word[3];
  x = x ^ (x * 0x9E3779BAu);
  x = x ^ (x * 0xBB67AE86u);
  return reverse_bits(x);
}

template <class U>
SG_FN U sobol_word(const Params& params, u32 replicate, u32 dimension, U particle) {
  return scrambled(sobol_digits(params, dimension, particle, params.index_bits),
                   scramble_key(params, replicate, dimension));
}

// How many of a path's weightiest normals are set by Sobol points.
SG_FN u32 sobol_normals(const Params& params) {
  return params.sampling == SOBOL ? 4 : params.sampling == CONDITIONAL ? (u32)SOBOL_DIMENSIONS : 0;
}

// The initial position has dimension 0, if it is drawn.
template <class U>
SG_FN U sobol_normal_word(const Params& params, u32 replicate, u32 normal, U particle) {
  return sobol_word(params, replicate, normal + (params.sampling == SOBOL), particle);
}

template <class U>
SG_FN Words<U> end_words(const Params& params, u32 replicate, U particle) {
  if (!sobol_normals(params)) return random_words(params, replicate, ENDS, particle, U(0u));
  return {{sobol_word(params, replicate, 0, particle),
           sobol_normal_word(params, replicate, 0, particle), U(0u), U(0u)}};
}

// The spans of a depth are numbered from a power of two on, and so are their normals, middles first.
SG_FN u32 bridge_normal(u32 node, u32 word) { return node + (word << highest_bit(node)); }

template <class U>
SG_FN Words<U> bridge_words(const Params& params, u32 replicate, U particle, u32 node) {
  if (node >= sobol_normals(params)) return random_words(params, replicate, BRIDGE, particle, U(node));
  return {{sobol_normal_word(params, replicate, bridge_normal(node, 0), particle),
           sobol_normal_word(params, replicate, bridge_normal(node, 1), particle),
           sobol_normal_word(params, replicate, bridge_normal(node, 2), particle), U(0u)}};
}
