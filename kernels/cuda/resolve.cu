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

// A block takes a tile of `size` values in these two. This one gives each tile's sum.
SG_KERNEL(256) sum_tiles(const u32* values, u32 length, u32 size, u32* tiles) {
  const u64 begin = (u64)blockIdx.x * size, end = smaller<u64>(begin + size, length);
  u32 own = 0, total;
  for (u64 i = begin + threadIdx.x; i < end; i += blockDim.x) own += values[i];
  block_sums(own, total);
  if (threadIdx.x == 0) tiles[blockIdx.x] = total;
}

// Exclusive running sums in place. `tiles` has the sum before each tile, if there are several.
SG_KERNEL(256) running_sums(u32* values, u32 length, u32 size, const u32* tiles) {
  const u64 begin = (u64)blockIdx.x * size, end = smaller<u64>(begin + size, length);
  u32 before = tiles ? tiles[blockIdx.x] : 0;
  for (u64 i = begin + threadIdx.x; i - threadIdx.x < end; i += blockDim.x) {
    const u32 value = i < end ? values[i] : 0;
    u32 total;
    const u32 sum = block_sums(value, total);
    if (i < end) values[i] = before + sum - value;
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
  __shared__ u32 tally[512], stop;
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

// Absorbs the records that the barrier of the count `level` reaches, and returns their number.
SG_FN u32 absorb_bucket(const Params& params, const Bucket& bucket, u32 replicate, u32 step, u32 absorbed,
                        u32 level, u8* gone, int* hit_steps, u32* profiles) {
  u32 hits = 0, total;
  for (u32 j = threadIdx.x; j < bucket.size; j += blockDim.x) hits += absorb(bucket, j, level, step, gone, hit_steps);
  const Profile profile = open_profile(params, profiles, replicate, absorbed, level);
  for (u32 j = threadIdx.x; profile.words && j - lane() < bucket.size; j += blockDim.x)
    add_to_profile(profile, bucket, j, level);
  block_sums(hits, total);
  return total;
}

// A step takes a few passes over its records, and one more for each round of its cascade.
SG_FN u32 step_turns(const Bucket& bucket, u32 absorbed, u32 level) {
  return (1 + bucket.size / blockDim.x) * (4 + (level - absorbed) / blockDim.x);
}

enum : u32 { LOOKS = 8 };  // records that a thread reads in one search for a step that absorbs

// How many steps from step i of the window on are sure to leave the count as it is, within its
// guess. `offsets` starts at the window's first step, and `ahead` at step i's first record.
SG_FN u32 quiet_steps(const Window& window, u32 i, u32 absorbed, const Bucket& ahead, const u32* offsets,
                      const u8* gone) {
  __shared__ u32 first_hit;
  const u32 steps = smaller(window.length - i, blockDim.x), begin = offsets[i] - ahead.size;
  const u32 records = smaller(offsets[i + steps - 1] - begin, LOOKS * blockDim.x);
  if (threadIdx.x == 0) first_hit = records;
  __syncthreads();
  for (u32 j = threadIdx.x; j < records; j += blockDim.x) {
    if (ahead.thresholds[j] > absorbed || gone[ahead.slots[j]]) continue;
    atomicMin(&first_hit, j);
    break;
  }
  __syncthreads();
  const u32 own = i + threadIdx.x;
  return first_thread_where(threadIdx.x >= steps || offsets[own] - begin > first_hit ||
                            absorbed < window.low[own] || absorbed > window.high[own]);
}

// Goes on from where each replicate's outcome stands, for so many `turns`: a turn is one look of
// each thread at a record or a step. The grid's x is the replicate.
SG_KERNEL(512)
resolve(const Params* __restrict__ params, const u32* windows, u32 width, u32* sorted, u64 capacity,
        const u64* count, const u32* offsets, u32 crowd, u32 turns, u8* gone, int* hit_steps,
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
  // With a delay the barrier moves at every step. Otherwise most steps of a fine grid absorb nobody.
  bool may_be_quiet = !params->echoes;
  for (u32 spent = 0; status == INSIDE && i < window.length && spent < turns;) {
    const Bucket bucket = open_bucket(sorted, capacity, offsets, blockIdx.x * width + i);
    if (may_be_quiet) {
      const u32 quiet = quiet_steps(window, i, absorbed, bucket, offsets + blockIdx.x * width, gone);
      if (threadIdx.x < quiet) outcome[COUNTS + i + threadIdx.x] = absorbed;
      i += quiet;
      spent += LOOKS;
      may_be_quiet = quiet == blockDim.x;
      continue;
    }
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
    spent += step_turns(bucket, absorbed, level) + params->last_lag / blockDim.x;
    may_be_quiet = !params->echoes && level - absorbed <= 1;
    if (bucket.size)
      absorbed += absorb_bucket(*params, bucket, blockIdx.x, window.first + i, absorbed, level, gone, hit_steps, profiles);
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

// A thread takes an entry of the tally, and `tiles` has the sum before each block's.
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
