// The points found in a corridor, in no order: three columns of `capacity` words.
#pragma once
#include "warp.cuh"

// The last three parameters of a kernel that records. The columns are
//   key      replicate * width + step - first
//   slot     replicate * n + particle
//   payload  a threshold or, from the float32 kernels, a position's bits.
// The count runs on past the capacity, so that the host learns what is needed.
#define SG_RECORDS u32 *record_columns, u64 record_capacity, u64 *record_count

// A warp gathers its records in shared memory, and writes them 32 at a time, which takes
// one atomic and three coalesced stores. All its lanes must make every call.
template <u32 THREADS>
class Recorder {
 public:
  __device__ Recorder(SG_RECORDS)
      : columns_(record_columns), capacity_(record_capacity), count_(record_count) {
    __shared__ u32 rings[THREADS / WARP][3 * RING];
    ring_ = rings[threadIdx.x / WARP];
  }

  __device__ __forceinline__ void add(bool wanted, u32 key, u32 slot, u32 payload) {
    const u32 lanes = lanes_where(wanted);
    if (wanted) {
      u32* entry = ring_ + (head_ + held_ + lanes_before(lanes)) % RING;
      entry[0] = key;
      entry[RING] = slot;
      entry[2 * RING] = payload;
    }
    held_ += (u32)__popc(lanes);
    if (held_ >= WARP) flush();
  }

  // Must also be called once at the end.
  __device__ __forceinline__ void flush() {
    const u32 count = smaller<u32>(held_, WARP);
    __syncwarp();
    const u64 place = claim(count_, lane() < count);
    if (lane() < count && place < capacity_) {
      SG_UNROLL
      for (u32 column = 0; column < 3; ++column)
        columns_[column * capacity_ + place] = ring_[column * RING + head_ + lane()];
    }
    __syncwarp();
    head_ ^= WARP;
    held_ -= count;
  }

 private:
  enum : u32 { RING = 2 * WARP };
  u32* const columns_;
  const u64 capacity_;
  u64* const count_;
  u32* ring_;
  u32 head_ = 0, held_ = 0;
};
