// SIMD vectors with the operations of scalar.h, for the instruction set being compiled.
#pragma once
#include "../scalar.h"

#if defined(__GNUC__) && !defined(SG_SCALAR)
#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace {

#if defined(SG_AVX512)
constexpr u32 WIDTH = 16;
#elif defined(SG_AVX2)
constexpr u32 WIDTH = 8;
#else
constexpr u32 WIDTH = 4;
#endif

typedef u32 RawWords __attribute__((vector_size(4 * WIDTH)));
typedef int RawInts __attribute__((vector_size(4 * WIDTH)));
typedef float RawFloats __attribute__((vector_size(4 * WIDTH)));

#if defined(SG_AVX512)
SG_FN void multiply_raw(RawWords x, u32 factor, RawWords& high, RawWords& low) {
  const __m512i by = _mm512_set1_epi32((int)factor), in = (__m512i)x;
  const __m512 a = (__m512)_mm512_mul_epu32(in, by);
  const __m512 b = (__m512)_mm512_mul_epu32(_mm512_srli_epi64(in, 32), by);
  high = (RawWords)_mm512_shuffle_ps(a, b, 0xDD);
  low = (RawWords)_mm512_shuffle_ps(a, b, 0x88);
}
SG_FN RawWords exchange_raw(RawWords x) { return (RawWords)_mm512_shuffle_epi32((__m512i)x, _MM_PERM_DBCA); }
SG_FN u32 true_lanes(RawInts mask) { return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask); }
SG_FN RawWords pack(RawWords x, u32 lanes) {
  return (RawWords)_mm512_mask_compress_epi32((__m512i)x, (__mmask16)lanes, (__m512i)x);
}
#elif defined(SG_AVX2)
SG_FN void multiply_raw(RawWords x, u32 factor, RawWords& high, RawWords& low) {
  const __m256i by = _mm256_set1_epi32((int)factor), in = (__m256i)x;
  const __m256 a = (__m256)_mm256_mul_epu32(in, by);
  const __m256 b = (__m256)_mm256_mul_epu32(_mm256_srli_epi64(in, 32), by);
  high = (RawWords)_mm256_shuffle_ps(a, b, 0xDD);
  low = (RawWords)_mm256_shuffle_ps(a, b, 0x88);
}
SG_FN RawWords exchange_raw(RawWords x) { return (RawWords)_mm256_shuffle_epi32((__m256i)x, 0xD8); }
SG_FN u32 true_lanes(RawInts mask) { return (u32)_mm256_movemask_ps((__m256)mask); }

// For each set of lanes, their numbers in order, a byte each.
struct PackOrders {
  u64 order[256] = {};
  constexpr PackOrders() {
    for (u32 lanes = 0; lanes < 256; ++lanes)
      for (u32 lane = 0, kept = 0; lane < 8; ++lane)
        if (lanes >> lane & 1) order[lanes] |= (u64)lane << (8 * kept++);
  }
};
constexpr PackOrders PACK_ORDERS;
SG_FN __m256i pack_order(u32 lanes) {
  return _mm256_cvtepu8_epi32(_mm_cvtsi64_si128((long long)PACK_ORDERS.order[lanes]));
}
SG_FN RawWords pack(RawWords x, u32 lanes) {
  return (RawWords)_mm256_permutevar8x32_epi32((__m256i)x, pack_order(lanes));
}
#else
SG_FN RawWords exchange_raw(RawWords x) { return RawWords{x[0], x[2], x[1], x[3]}; }
SG_FN void multiply_raw(RawWords x, u32 factor, RawWords& high, RawWords& low) {
#if defined(__SSE2__)
  const __m128i by = _mm_set1_epi32((int)factor), in = (__m128i)x;
  const __m128 a = (__m128)_mm_mul_epu32(in, by);
  const __m128 b = (__m128)_mm_mul_epu32(_mm_srli_epi64(in, 32), by);
  high = (RawWords)_mm_shuffle_ps(a, b, 0xDD);
  low = (RawWords)_mm_shuffle_ps(a, b, 0x88);
#else
  x = exchange_raw(x);
  low = x * factor;
  high = low;
  for (u32 i = 0; i < WIDTH; ++i) high[i] = (u32)((u64)x[i] * factor >> 32);
#endif
}
SG_FN u32 true_lanes(RawInts mask) {
  const RawInts bits = mask & RawInts{1, 2, 4, 8};
  return (u32)(bits[0] | bits[1] | bits[2] | bits[3]);
}
SG_FN RawWords pack(RawWords x, u32 lanes) {
  u32 kept[WIDTH] = {}, count = 0;
  for (u32 i = 0; i < WIDTH; ++i) {
    kept[count] = x[i];
    count += lanes >> i & 1;
  }
  memcpy(&x, kept, sizeof x);
  return x;
}
#endif

// Two registers side by side: Philox and the polynomials are long dependent chains,
// and a second chain fills the pipeline.
template <class Raw, class Scalar>
struct Pair {
  Raw a, b;
  Pair() = default;
  Pair(Raw first, Raw second) : a(first), b(second) {}
  Pair(Scalar x) : a(x - Raw{}), b(a) {}
};
typedef Pair<RawWords, u32> U;
typedef Pair<RawFloats, float> F;
typedef Pair<RawInts, int> Mask;
constexpr u32 LANES = 2 * WIDTH;

#define SG_OPERATOR(Out, In, op) \
  SG_FN Out operator op(In x, In y) { return {x.a op y.a, x.b op y.b}; }
SG_OPERATOR(U, U, +) SG_OPERATOR(U, U, -) SG_OPERATOR(U, U, *)
SG_OPERATOR(U, U, &) SG_OPERATOR(U, U, |) SG_OPERATOR(U, U, ^)
SG_OPERATOR(F, F, +) SG_OPERATOR(F, F, -) SG_OPERATOR(F, F, *) SG_OPERATOR(F, F, /)
SG_OPERATOR(Mask, F, >) SG_OPERATOR(Mask, U, ==)
SG_OPERATOR(Mask, Mask, &) SG_OPERATOR(Mask, Mask, |)
#undef SG_OPERATOR

SG_FN U operator>>(U x, u32 bits) { return {x.a >> bits, x.b >> bits}; }
SG_FN U operator<<(U x, u32 bits) { return {x.a << bits, x.b << bits}; }
SG_FN U as_bits(F x) { return {(RawWords)x.a, (RawWords)x.b}; }
SG_FN F as_float(U x) { return {(RawFloats)x.a, (RawFloats)x.b}; }
SG_FN F to_float(U x) {
  return {__builtin_convertvector((RawInts)x.a, RawFloats),
          __builtin_convertvector((RawInts)x.b, RawFloats)};
}
SG_FN U exchanged(U x) { return {exchange_raw(x.a), exchange_raw(x.b)}; }
SG_FN void multiply_exchanged(U x, u32 factor, U& high, U& low) {
  multiply_raw(x.a, factor, high.a, low.a);
  multiply_raw(x.b, factor, high.b, low.b);
}

SG_FN U load_bits(const void* from) {
  U x;
  memcpy(&x.a, from, sizeof x.a);
  memcpy(&x.b, (const char*)from + sizeof x.a, sizeof x.b);
  return x;
}
SG_FN void store_bits(void* to, U x) {
  memcpy(to, &x.a, sizeof x.a);
  memcpy((char*)to + sizeof x.a, &x.b, sizeof x.b);
}

SG_FN u32 count_lanes(u32 lanes) { return (u32)__builtin_popcount(lanes); }
SG_FN u32 false_lanes(Mask mask) { return ~(true_lanes(mask.a) | true_lanes(mask.b) << WIDTH); }

// Stores the chosen lanes next to each other, and may write junk up to LANES further.
SG_FN void store_packed(void* to, U x, u32 lanes) {
  const u32 first = lanes & ((1u << WIDTH) - 1);
  const RawWords a = pack(x.a, first), b = pack(x.b, lanes >> WIDTH);
  memcpy(to, &a, sizeof a);
  memcpy((u32*)to + count_lanes(first), &b, sizeof b);
}

}  // namespace

#else  // A compiler without vector types gets one lane.

typedef u32 U;
typedef float F;
constexpr u32 LANES = 1;

SG_FN U load_bits(const void* from) {
  U x;
  memcpy(&x, from, 4);
  return x;
}
SG_FN void store_bits(void* to, U x) { memcpy(to, &x, 4); }
SG_FN u32 count_lanes(u32 lanes) { return lanes; }
SG_FN u32 false_lanes(bool mask) { return !mask; }
SG_FN void store_packed(void* to, U x, u32) { store_bits(to, x); }

#endif

SG_FN F load(const float* from) { return as_float(load_bits(from)); }
SG_FN void store(float* to, F x) { store_bits(to, as_bits(x)); }

SG_FN U lane_numbers() {
  u32 numbers[LANES];
  for (u32 i = 0; i < LANES; ++i) numbers[i] = i;
  return load_bits(numbers);
}

// Stores a[0], b[0], a[1], b[1], ..., and likewise for four.
#if defined(__GNUC__) && !defined(SG_SCALAR) && (defined(SG_AVX2) || defined(SG_AVX512))
#if defined(SG_AVX512)
SG_FN void zip_registers(__m512i a, __m512i b, __m512i& low, __m512i& high) {
  const __m512i order = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
  low = _mm512_permutex2var_epi32(a, order, b);
  high = _mm512_permutex2var_epi32(a, _mm512_add_epi32(order, _mm512_set1_epi32(8)), b);
}
SG_FN void zip_two(u32* to, RawWords a, RawWords b) {
  __m512i low, high;
  zip_registers((__m512i)a, (__m512i)b, low, high);
  _mm512_storeu_si512(to, low);
  _mm512_storeu_si512(to + WIDTH, high);
}
SG_FN void zip_four(u32* to, RawWords a, RawWords b, RawWords c, RawWords d) {
  __m512i low_ac, high_ac, low_bd, high_bd;
  zip_registers((__m512i)a, (__m512i)c, low_ac, high_ac);
  zip_registers((__m512i)b, (__m512i)d, low_bd, high_bd);
  zip_two(to, (RawWords)low_ac, (RawWords)low_bd);
  zip_two(to + 2 * WIDTH, (RawWords)high_ac, (RawWords)high_bd);
}
#else
SG_FN void store_halves(u32* to, size_t gap, __m256i first, __m256i second) {
  _mm256_storeu_si256((__m256i*)to, _mm256_permute2x128_si256(first, second, 0x20));
  _mm256_storeu_si256((__m256i*)(to + gap), _mm256_permute2x128_si256(first, second, 0x31));
}
SG_FN void zip_two(u32* to, RawWords a, RawWords b) {
  store_halves(to, 8, _mm256_unpacklo_epi32((__m256i)a, (__m256i)b), _mm256_unpackhi_epi32((__m256i)a, (__m256i)b));
}
SG_FN void zip_four(u32* to, RawWords a, RawWords b, RawWords c, RawWords d) {
  const __m256i w = (__m256i)a, x = (__m256i)b, y = (__m256i)c, z = (__m256i)d;
  const __m256i low_ab = _mm256_unpacklo_epi32(w, x), low_cd = _mm256_unpacklo_epi32(y, z);
  const __m256i high_ab = _mm256_unpackhi_epi32(w, x), high_cd = _mm256_unpackhi_epi32(y, z);
  store_halves(to, 16, _mm256_unpacklo_epi64(low_ab, low_cd), _mm256_unpackhi_epi64(low_ab, low_cd));
  store_halves(to + 8, 16, _mm256_unpacklo_epi64(high_ab, high_cd), _mm256_unpackhi_epi64(high_ab, high_cd));
}
#endif
SG_FN void store_zipped(void* to, const U (&x)[2]) {
  zip_two((u32*)to, x[0].a, x[1].a);
  zip_two((u32*)to + LANES, x[0].b, x[1].b);
}
SG_FN void store_zipped(void* to, const U (&x)[4]) {
  zip_four((u32*)to, x[0].a, x[1].a, x[2].a, x[3].a);
  zip_four((u32*)to + 2 * LANES, x[0].b, x[1].b, x[2].b, x[3].b);
}
#else
template <u32 COUNT>
SG_FN void store_zipped(void* to, const U (&x)[COUNT]) {
  u32 planes[COUNT][LANES], zipped[LANES * COUNT];
  for (u32 w = 0; w < COUNT; ++w) store_bits(planes[w], x[w]);
#pragma GCC unroll 1
  for (u32 i = 0; i < LANES; ++i)
    for (u32 w = 0; w < COUNT; ++w) zipped[COUNT * i + w] = planes[w][i];
  memcpy(to, zipped, sizeof zipped);
}
#endif

// The lanes that hold data when `remaining` items are left.
SG_FN u32 filled_lanes(u32 remaining) { return (u32)((1ull << smaller(remaining, LANES)) - 1); }

// Vectors of doubles, with the little that conditional sampling needs.
#if defined(__GNUC__) && !defined(SG_SCALAR) && (defined(SG_AVX2) || defined(SG_AVX512))
typedef __m256d Wide;
constexpr u32 WIDE_LANES = 4;
SG_FN Wide wide_floor(Wide x) { return _mm256_floor_pd(x); }
SG_FN Wide wide_min(Wide a, Wide b) { return _mm256_min_pd(a, b); }
SG_FN Wide wide_max(Wide a, Wide b) { return _mm256_max_pd(a, b); }
SG_FN double wide_sum(Wide x) { return x[0] + x[1] + x[2] + x[3]; }
SG_FN u32 not_under(Wide a, Wide b) { return (u32)_mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_GE_OQ)); }
#else
typedef double Wide;
constexpr u32 WIDE_LANES = 1;
SG_FN Wide wide_floor(Wide x) { return x > 0 ? (double)(long long)x : 0.0; }  // Less than 0 is not used.
SG_FN Wide wide_min(Wide a, Wide b) { return smaller(a, b); }
SG_FN Wide wide_max(Wide a, Wide b) { return larger(a, b); }
SG_FN double wide_sum(Wide x) { return x; }
SG_FN u32 not_under(Wide a, Wide b) { return a >= b; }
#endif

SG_FN Wide load_wide(const double* from) {
  Wide x;
  memcpy(&x, from, sizeof x);
  return x;
}
SG_FN void store_wide(double* to, Wide x) { memcpy(to, &x, sizeof x); }
