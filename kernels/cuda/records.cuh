// The points found in a corridor, in no order: three columns of `capacity` words.
#pragma once
#include "warp.cuh"

struct Records {
  u32* columns;  // replicate * width + step - first; replicate * n + particle; payload
  u64 capacity;
  u64* count;  // counts on past the capacity, so the host learns what is needed
};

// The payload is a threshold or, from the float32 kernels, a position's bits.
SG_FN void record(const Records& records, bool wanted, u32 key, u32 slot, u32 payload) {
  const u64 place = claim(records.count, wanted);
  if (!wanted || place >= records.capacity) return;
  records.columns[place] = key;
  records.columns[records.capacity + place] = slot;
  records.columns[2 * records.capacity + place] = payload;
}
