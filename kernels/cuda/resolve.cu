// The sorted-threshold search. Records are sorted by step, and one block for each
// replicate then goes through its window. A crowded step is left to the whole grid.
#include "../cascade.h"
#include "../window.h"
#include "records.cuh"

// Step 0, where the user's own positions count in float64. The grid's y is the replicate.
SG_KERNEL(256)
record_start(const Params* __restrict__ params, const float* ends, const double* given,
             const u32* windows, u32 width, SG_RECORDS) {
  const Window window = read_window(windows, width, blockIdx.y);
  if (window.length == 0) return;
  const u64 n = params->particles;
  const double level = barrier(*params, window.high[0], 0.0);
  Recorder<256> records(record_columns, record_capacity, record_count);
  SG_WARP_LOOP(i, n) {
    const double position = i >= n ? 0.0 : given ? given[i] : ends[2 * n * blockIdx.y + i];
    const bool found = i < n && position <= level;
    records.add(found, blockIdx.y * width, (u32)(blockIdx.y * n + i),
                found ? threshold(*params, position, 0.0) : 0);
  }
  records.flush();
}

SG_KERNEL(256)
count_keys(SG_RECORDS, u32* offsets) {
  const u64 count = *record_count;
  if (count > record_capacity) return;
  SG_WARP_LOOP(i, count) claim_by_key(offsets, i < count ? record_columns[i] : 0, i < count);
}

// Exclusive running sums in place, by one block.
SG_KERNEL(1024) running_sums(u32* values, u32 length) {
  u32 before = 0;
  for (u64 i = threadIdx.x; i - threadIdx.x < length; i += blockDim.x) {
    const u32 value = i < length ? values[i] : 0;
    u32 total;
    const u32 sum = block_sums(value, total);
    if (i < length) values[i] = before + sum - value;
    before += total;
  }
}

// Leaves each key's offset at the end of its records. `sorted` has two columns:
// slots and thresholds.
SG_KERNEL(256)
sort_records(const Params* __restrict__ params, SG_RECORDS, const u32* windows, u32 width,
             u32 has_positions, u32* offsets, u32* sorted) {
  const u64 count = *record_count, capacity = record_capacity;
  if (count > capacity) return;
  SG_WARP_LOOP(i, count) {
    const u32 place = claim_by_key(offsets, i < count ? record_columns[i] : 0, i < count);
    if (i >= count) continue;
    const u32 payload = record_columns[2 * capacity + i];
    sorted[place] = record_columns[capacity + i];
    const u32 replicate = record_columns[i] / width;
    const u32 step = read_window(windows, width, replicate).first + record_columns[i] % width;
    sorted[capacity + place] = has_positions ? record_word(*params, as_float(payload), replicate, step) : payload;
  }
}

// One step's records.
struct Bucket {
  const u32* slots;
  u32* thresholds;
  u32 size;
};

SG_FN Bucket open_bucket(u32* sorted, u64 capacity, const u32* offsets, u32 key) {
  const u32 begin = key ? offsets[key - 1] : 0;
  return {sorted + begin, sorted + capacity + begin, offsets[key] - begin};
}

// Readies record i for its step: one that is absorbed already can never be again.
SG_FN u32 prepare(const Params& params, const Bucket& bucket, u64 i, u32 replicate, u32 step, const u8* gone) {
  if (gone[bucket.slots[i]]) return bucket.thresholds[i] = NEVER;
  if (params.echoes && step) bucket.thresholds[i] = late_threshold(params, bucket.thresholds[i], replicate, step);
  return bucket.thresholds[i];
}

SG_FN bool absorb(const Bucket& bucket, u64 i, u32 level, u32 step, u8* gone, int* hit_steps) {
  if (bucket.thresholds[i] > level) return false;
  gone[bucket.slots[i]] = 1;
  if (hit_steps) hit_steps[bucket.slots[i]] = (int)step;
  return true;
}

// All the lanes of a warp must make the call.
SG_FN void add_to_profile(const Profile& profile, const Bucket& bucket, u64 i, u32 level) {
  const bool hit = i < bucket.size && bucket.thresholds[i] <= level;
  claim_by_key(profile.words, hit ? profile_word(profile, bucket.thresholds[i]) : 0, hit);
}

// The smallest d >= absorbed with absorbed + #{threshold <= d} <= d. Each round sorts the
// next blockDim.x thresholds by counting, and skips what is sure to be absorbed.
SG_FN u32 block_cascade(const Bucket& bucket, u32 absorbed) {
  __shared__ u32 tally[1024], stop;
  for (u32 from = absorbed;;) {
    tally[threadIdx.x] = 0;
    if (threadIdx.x == 0) stop = NEVER;
    __syncthreads();
    u32 under = 0;
    for (u32 i = threadIdx.x; i < bucket.size; i += blockDim.x) {
      const u32 needed = bucket.thresholds[i];
      if (needed <= from)
        ++under;
      else if (needed - from < blockDim.x)
        atomicAdd(tally + (needed - from), 1u);
    }
    under = warp_sums(under);
    if (lane() == WARP - 1) atomicAdd(tally, under);
    __syncthreads();
    u32 total;
    const u32 stopping = lanes_where(absorbed + block_sums(tally[threadIdx.x], total) <= from + threadIdx.x);
    if (stopping && lane() == 0) atomicMin(&stop, from + threadIdx.x + (u32)__ffs((int)stopping) - 1);
    __syncthreads();
    const u32 found = stop;
    __syncthreads();
    if (found != NEVER) return found;
    from = absorbed + total;
  }
}

// Goes on from where each replicate's outcome stands. The grid's x is the replicate.
SG_KERNEL(1024)
resolve(const Params* __restrict__ params, const u32* windows, u32 width, u32* sorted, u64 capacity,
        const u64* count, const u32* offsets, u32 crowd, u8* gone, int* hit_steps,
        u32* profiles, u32* outcomes) {
  const Window window = read_window(windows, width, blockIdx.x);
  u32* outcome = outcome_row(outcomes, width, blockIdx.x);
  u32 i = outcome[RESOLVED], status = outcome[STATUS], detail = 0;
  u32 absorbed = i ? outcome[COUNTS + i - 1] : window.absorbed;
  __syncthreads();
  if (*count > capacity) {
    status = OVERFLOW_;
    detail = (u32)smaller<u64>(*count, NEVER);
  }
  while (status == INSIDE && i < window.length) {
    const Bucket bucket = open_bucket(sorted, capacity, offsets, blockIdx.x * width + i);
    if (bucket.size > crowd) {
      status = CROWDED;
      detail = bucket.size;
      break;
    }
    // Every pass gives a thread the same records, so these writes need no barrier.
    for (u32 j = threadIdx.x; j < bucket.size; j += blockDim.x)
      prepare(*params, bucket, j, blockIdx.x, window.first + i, gone);
    const u32 level = params->implicit && bucket.size ? block_cascade(bucket, absorbed) : absorbed;
    if (level > window.high[i]) {
      status = ABOVE;
      break;
    }
    if (bucket.size) {
      u32 hits = 0, total;
      for (u32 j = threadIdx.x; j < bucket.size; j += blockDim.x)
        hits += absorb(bucket, j, level, window.first + i, gone, hit_steps);
      const Profile profile = open_profile(*params, profiles, blockIdx.x, absorbed, level);
      for (u32 j = threadIdx.x; profile.words && j - lane() < bucket.size; j += blockDim.x)
        add_to_profile(profile, bucket, j, level);
      block_sums(hits, total);
      absorbed += total;
    }
    if (params->echoes) {
      remember(*params, blockIdx.x, window.first + i, level, threadIdx.x, blockDim.x);
      __syncthreads();
    }
    if (threadIdx.x == 0) outcome[COUNTS + i] = absorbed;
    if (level < window.low[i]) status = BELOW;
    ++i;
  }
  if (threadIdx.x == 0) {
    outcome[RESOLVED] = i;
    outcome[STATUS] = status;
    outcome[DETAIL] = detail;
  }
}

// A crowded step. tally[j] counts the records that need j more absorptions, for j <= size.
SG_KERNEL(256)
tally_crowd(const Params* __restrict__ params, u32* sorted, u64 capacity, const u32* offsets, u32 key,
            u32 replicate, u32 step, u32 absorbed, const u8* gone, u32* tally) {
  const Bucket bucket = open_bucket(sorted, capacity, offsets, key);
  SG_WARP_LOOP(i, bucket.size) {
    const u32 needed = i < bucket.size ? prepare(*params, bucket, i, replicate, step, gone) : NEVER;
    const u32 gap = needed == NEVER ? NEVER : larger(needed, absorbed) - absorbed;
    claim_by_key(tally, gap, gap <= bucket.size);
  }
}

// The next two run a thread for each entry of the tally.
SG_KERNEL(256) sum_tiles(const u32* tally, u32 length, u32* tiles) {
  u32 total;
  block_sums(thread_number() < length ? tally[thread_number()] : 0u, total);
  if (threadIdx.x == 0) tiles[blockIdx.x] = total;
}

// result[0]: the first j with #{gap <= j} <= j. result[1]: #{gap = 0}.
SG_KERNEL(256) find_stop(const u32* tally, u32 length, const u32* tiles, u32* result) {
  const u64 j = thread_number();
  u32 total;
  const u32 reached = tiles[blockIdx.x] + block_sums(j < length ? tally[j] : 0, total);
  const u32 stopping = lanes_where(j < length && reached <= j);
  if (stopping && lane() == 0) atomicMin(result, (u32)j + (u32)__ffs((int)stopping) - 1);
  if (j == 0) result[1] = tally[0];
}

SG_KERNEL(256)
absorb_crowd(const Params* __restrict__ params, u32* sorted, u64 capacity, const u32* offsets,
             u32 key, u32 replicate, u32 absorbed, u32 level, u32 step, u8* gone, int* hit_steps,
             u32* profiles) {
  const Bucket bucket = open_bucket(sorted, capacity, offsets, key);
  const Profile profile = open_profile(*params, profiles, replicate, absorbed, level);
  SG_WARP_LOOP(i, bucket.size) {
    if (i < bucket.size) absorb(bucket, i, level, step, gone, hit_steps);
    if (profile.words) add_to_profile(profile, bucket, i, level);
  }
}

SG_KERNEL(256) remember_crowd(const Params* __restrict__ params, u32 replicate, u32 step, u32 level) {
  remember(*params, replicate, step, level, (u32)thread_number(), (u32)thread_count());
}
