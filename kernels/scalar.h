// The operations that the shared headers are written in, on single numbers.
// cpu/lanes.h overloads the same names for SIMD vectors.
//
// Every backend must round alike, so the headers use only + - * / and sqrt, and
// are compiled without fused multiply-add. NVRTC has no standard headers.
#pragma once

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;

#if defined(__CUDACC__)
#define SG_FN static __device__ __forceinline__
#define SG_UNROLL _Pragma("unroll")

SG_FN u32 as_bits(float x) { return __float_as_uint(x); }
SG_FN float as_float(u32 x) { return __uint_as_float(x); }
SG_FN float square_root(float x) { return __fsqrt_rn(x); }
SG_FN u32 lowest_bit(u32 x) { return (u32)__ffs((int)x) - 1; }
SG_FN u32 highest_bit(u32 x) { return 31 - (u32)__clz((int)x); }
#else
#include <math.h>
#include <string.h>

// Internal linkage keeps the linker from handing an AVX copy to portable code.
#if defined(__GNUC__)
#define SG_FN static inline __attribute__((always_inline, unused))
#define SG_UNROLL _Pragma("GCC unroll 16")
#else
#define SG_FN static inline
#define SG_UNROLL
#endif

SG_FN u32 as_bits(float x) {
  u32 bits;
  memcpy(&bits, &x, 4);
  return bits;
}
SG_FN float as_float(u32 bits) {
  float x;
  memcpy(&x, &bits, 4);
  return x;
}
SG_FN float square_root(float x) { return sqrtf(x); }
SG_FN u32 highest_bit(u32 x) {
#if defined(__GNUC__)
  return 31 - (u32)__builtin_clz(x);
#else
  return (u32)ilogb((double)x);
#endif
}
SG_FN u32 lowest_bit(u32 x) { return highest_bit(x & (0u - x)); }
#endif

// For x < 2^31: AVX2 converts signed integers only.
SG_FN float to_float(u32 x) { return (float)(int)x; }

// In a vector, the middle two of every four lanes change places, here and in the product.
SG_FN u32 exchanged(u32 x) { return x; }
SG_FN void multiply_exchanged(u32 x, u32 factor, u32& high, u32& low) {
  const u64 product = (u64)x * factor;
  high = (u32)(product >> 32);
  low = (u32)product;
}

template <class T>
SG_FN T smaller(T a, T b) { return b < a ? b : a; }
template <class T>
SG_FN T larger(T a, T b) { return a < b ? b : a; }
