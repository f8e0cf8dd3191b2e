// Cooperation within a warp or block. Every thread of the group must make the call,
// and blocks are whole warps.
#pragma once
#include "../scalar.h"

#ifndef SG_DYNAMIC_SHARED
#define SG_DYNAMIC_SHARED(type, name) extern __shared__ type name[]
#endif
// Asking for one resident block stops the compiler from spilling to fit more.
#define SG_KERNEL(threads) extern "C" __global__ void __launch_bounds__(threads, 1)

enum : u32 { WARP = 32, ALL_LANES = 0xFFFFFFFFu };

SG_FN u32 lane() { return threadIdx.x % WARP; }
SG_FN u64 thread_number() { return (u64)blockIdx.x * blockDim.x + threadIdx.x; }
SG_FN u64 thread_count() { return (u64)gridDim.x * blockDim.x; }
SG_FN u32 lanes_where(bool vote) { return __ballot_sync(ALL_LANES, vote); }
SG_FN u32 lanes_before(u32 lanes) { return (u32)__popc(lanes & ((1u << lane()) - 1)); }

// A grid-stride loop in which a warp's lanes leave together, so `i` may pass `count`.
#define SG_WARP_LOOP(i, count) \
  for (u64 i = thread_number(); i - lane() < (count); i += thread_count())

#define SG_EACH_WARP(warp, count) \
  for (u64 warp = thread_number() / WARP; warp < (count); warp += thread_count() / WARP)

// Consecutive places for the lanes that want one, at one atomic a warp.
template <class Count>
SG_FN Count claim(Count* counter, bool wanted) {
  const u32 lanes = lanes_where(wanted);
  if (lanes == 0) return 0;
  Count first = 0;
  if (lane() == 0) first = atomicAdd(counter, (Count)__popc(lanes));
  return __shfl_sync(ALL_LANES, first, 0) + lanes_before(lanes);
}

// The same with a counter for each key, at one atomic a distinct key.
template <class Key>
SG_FN u32 claim_by_key(u32* counters, Key key, bool wanted) {
  const u32 peers = __match_any_sync(ALL_LANES, wanted ? key : ~(Key)0);
  const u32 leader = (u32)__ffs((int)peers) - 1;
  u32 first = 0;
  if (wanted && lane() == leader) first = atomicAdd(counters + key, (u32)__popc(peers));
  return __shfl_sync(ALL_LANES, first, (int)leader) + lanes_before(peers);
}

// Inclusive running sums.
template <class T>
SG_FN T warp_sums(T x) {
  SG_UNROLL
  for (u32 distance = 1; distance < WARP; distance *= 2) {
    const T earlier = __shfl_up_sync(ALL_LANES, x, distance);
    if (lane() >= distance) x = x + earlier;
  }
  return x;
}

template <class T>
SG_FN T block_sums(T x, T& total) {
  __shared__ T warps[WARP];
  const u32 warp = threadIdx.x / WARP, count = blockDim.x / WARP;
  x = warp_sums(x);
  if (lane() == WARP - 1) warps[warp] = x;
  __syncthreads();
  if (warp == 0) {
    const T sum = warp_sums(lane() < count ? warps[lane()] : (T)0);
    warps[lane()] = sum;
  }
  __syncthreads();
  if (warp > 0) x += warps[warp - 1];
  total = warps[count - 1];
  __syncthreads();
  return x;
}

// The lowest thread that votes, or blockDim.x.
SG_FN u32 first_thread_where(bool vote) {
  __shared__ u32 lowest;
  if (threadIdx.x == 0) lowest = blockDim.x;
  __syncthreads();
  const u32 lanes = lanes_where(vote);
  if (lanes && lane() == 0) atomicMin(&lowest, threadIdx.x + lowest_bit(lanes));
  __syncthreads();
  const u32 found = lowest;
  __syncthreads();
  return found;
}
