// Bare Philox and normals, for the check that a device must pass.
#include "../normal.h"
#include "../philox.h"
#include "warp.cuh"

// Each row of `inputs` is a counter and a key.
SG_KERNEL(256) philox_normals(const u32* inputs, u32 count, u32* words, float* normals) {
  for (u64 i = thread_number(); i < count; i += thread_count()) {
    const u32* in = inputs + 6 * i;
    const Words<u32> drawn = philox(in[0], in[1], in[2], in[3], in[4], in[5]);
    SG_UNROLL
    for (u32 w = 0; w < 4; ++w) {
      words[4 * i + w] = drawn.word[w];
      normals[4 * i + w] = normal(drawn.word[w]);
    }
  }
}
