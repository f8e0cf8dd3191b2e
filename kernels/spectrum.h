// The Fourier coefficients of fractional Gaussian noise on a circle of 4 * quarter points.
//
// Node c of a particle gives the cosine and sine normals of frequencies c (words 0, 1)
// and c + quarter (words 2, 3). Frequency 0 has no sine, so that word serves the Nyquist
// frequency. Each particle's spectrum is Hermitian; one complex transform of
// first + i * second yields both paths.
#pragma once
#include "normal.h"
#include "streams.h"

// Sobol points take the lowest frequencies, which weigh most in the path.
SG_FN Words<u32> spectrum_words(const Params& params, u32 replicate, u32 particle, u32 node) {
  Words<u32> drawn = random_words(params, replicate, SPECTRUM, particle, node);
  if (2 * node < sobol_normals(params))
    drawn.word[0] = sobol_normal_word(params, replicate, 2 * node, particle);
  if (node && 2 * node <= sobol_normals(params))
    drawn.word[1] = sobol_normal_word(params, replicate, 2 * node - 1, particle);
  return drawn;
}

struct alignas(8) Complex {
  float real, imaginary;
};

// The entries at a frequency k > 0 and at its mirror image, 4 * quarter - k.
// `a` and `b` are the two particles' normals.
SG_FN Complex direct_entry(float weight, Complex a, Complex b) {
  return {weight * (a.real - b.imaginary), weight * (a.imaginary + b.real)};
}
SG_FN Complex mirror_entry(float weight, Complex a, Complex b) {
  return {weight * (a.real + b.imaginary), weight * (b.real - a.imaginary)};
}

SG_FN void write_real_frequencies(const Params& params, Complex* row, const float* weights,
                                  u32 quarter, Complex a, Complex b) {
  const float lowest = weights[0], highest = weights[2 * quarter];
  row[0] = {lowest * a.real + params.step_drift, lowest * b.real + params.step_drift};
  row[2 * quarter] = {highest * a.imaginary, highest * b.imaginary};
}
