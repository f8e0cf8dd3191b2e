// A batch of small Brownian systems, with no guess from the host. One block solves one replicate.
//
// The block keeps a ceiling a little over its count. Each path has a step at which it is due, and
// until that step it is known to stay over the barrier of the ceiling. A round takes the earliest
// step at which any path is due, looks at those paths alone, and resolves the step as `resolve`
// does. If the count passes the ceiling, the ceiling rises and every living path is due at once.
#include "../ceilings.h"
#include "brownian.cu"
#include "resolve.cu"

// A ceiling leaves room for the noise of so many steps. A higher one has more paths due at each
// step, and a lower one must be raised more often.
enum : u32 { CEILING_STEPS = 64 };

// One replicate's arrays. A slot is a particle's number within the whole batch.
struct SmallSystem {
  u32 replicate, first_slot;
  const float *starts, *ends;
  const u8* gone;
  u32 *due_steps, *slots, *thresholds;
};

// Lists the slots of the living paths that are due, which are all of them under a new ceiling.
// Returns the earliest step at which any other path of this thread is due.
SG_FN u32 list_due(const Params& params, const SmallSystem& system, u32 step, bool is_new_ceiling, u32* listed) {
  u32 earliest = NEVER;
  for (u32 id = threadIdx.x; id - lane() < params.particles; id += blockDim.x) {
    const bool exists = id < params.particles;
    const u32 due_step = exists && !is_new_ceiling ? system.due_steps[id] : step;
    const bool alive = exists && !system.gone[id], is_due = alive && due_step == step;
    const u32 place = claim(listed, is_due);
    if (is_due) system.slots[place] = system.first_slot + id;
    if (alive && !is_due) earliest = smaller(earliest, due_step);
  }
  return earliest;
}

// Returns a path's threshold at this step, or NEVER if it is over the ceiling, whose boundary is
// given. Notes when the path is due again.
SG_FN u32 look_at(const Params& params, const SmallSystem& system, u32 id, u32 step, float boundary) {
  auto level = [&](u32 first, u32 last) { return boundary + shift_above(params, system.replicate, first, last); };
  Span span = {1, 0, params.steps};
  Quarters cuts = {};
  float value[5] = {system.starts[id], 0.0f, 0.0f, 0.0f, system.ends[id]};
  const bool is_near = descend_to(params, system.replicate, id, step, span, cuts, value,
                                  [&](const Span& part) { return level(step, part.end); });
  u32 needed = NEVER, due_step = span.end + 1;
  if (is_near) {
    const float position = pick(value + 1, child_holding(cuts, step));
    if (position <= level(step, step)) needed = record_word(params, position, system.replicate, step);
    SG_UNROLL
    for (u32 i = 1; i < 5; ++i) {
      const u32 later = cuts.at[i];
      if (later > step && later < due_step && value[i] <= level(later, later)) due_step = later;
    }
  }
  system.due_steps[id] = due_step;
  return needed;
}

// Goes on from each replicate's step in `next_steps`, for so many `turns` as `resolve` counts them.
// `ends` has shape (replicates, 2, n), `work` has (replicates, 3, n), and `hits` has a count for
// each replicate and step. Only `next_steps`, `absorbed_counts` and the fates outlast a launch.
SG_KERNEL(256)
march_small(const Params* __restrict__ params, const float* ends, u32 turns, u32* work, u8* gone, int* hit_steps,
            u32* profiles, u32* next_steps, u32* absorbed_counts, u32* hits) {
  __shared__ u32 listed, any_hit, next_step;
  const u32 replicate = blockIdx.x, n = params->particles, stop = params->steps + 1;
  const u64 first = (u64)replicate * n;
  const SmallSystem system = {replicate,    (u32)first,       ends + 2 * first,     ends + 2 * first + n,
                              gone + first, work + 3 * first, work + 3 * first + n, work + 3 * first + 2 * n};
  const u32 margin = ceiling_margin(noise_count(*params), CEILING_STEPS);
  const u32 splits = highest_bit(params->steps) / 2 + 1;
  u32 step = next_steps[replicate], absorbed = absorbed_counts[replicate];
  u32 ceiling = guess_ceiling(*params, absorbed, absorbed, margin);
  float boundary = boundary_over(*params, ceiling);
  bool is_new_ceiling = true;
  for (u32 spent = 0; step < stop;) {
    __syncthreads();
    if (threadIdx.x == 0) {
      listed = any_hit = 0;
      next_step = stop;
    }
    __syncthreads();
    u32 earliest = list_due(*params, system, step, is_new_ceiling, &listed);
    __syncthreads();
    // Every pass over the bucket gives a thread the same entries.
    const Bucket bucket = {system.slots, system.thresholds, listed};
    for (u32 j = threadIdx.x; j < bucket.size; j += blockDim.x) {
      bucket.thresholds[j] = look_at(*params, system, bucket.slots[j] - system.first_slot, step, boundary);
      if (bucket.thresholds[j] <= absorbed) any_hit = 1;
    }
    __syncthreads();
    const u32 level = params->implicit && any_hit ? block_cascade(bucket, absorbed) : absorbed;
    spent += n / blockDim.x + step_turns(bucket, absorbed, level) + (1 + bucket.size / blockDim.x) * splits;

    is_new_ceiling = level > ceiling;
    if (is_new_ceiling) {
      // The step is tried again. Each try doubles the gain, so there are at most log2(n) of them.
      ceiling = guess_ceiling(*params, absorbed, level, margin);
      boundary = boundary_over(*params, ceiling);
      continue;
    }
    if (any_hit) absorbed += absorb_bucket(*params, bucket, replicate, step, absorbed, level, gone, hit_steps, profiles);

    for (u32 j = threadIdx.x; j < bucket.size; j += blockDim.x)
      if (bucket.thresholds[j] > level)
        earliest = smaller(earliest, system.due_steps[bucket.slots[j] - system.first_slot]);
    if (earliest < stop) atomicMin(&next_step, earliest);
    __syncthreads();
    // The explicit scheme's count may have passed the ceiling, and then no step can be skipped.
    is_new_ceiling = absorbed > ceiling;
    const u32 next = is_new_ceiling ? step + 1 : next_step;
    for (u32 k = step + threadIdx.x; k < next; k += blockDim.x) hits[(u64)replicate * stop + k] = absorbed;
    spent += (next - step) / blockDim.x;
    step = next;

    // After a blow-up the ceiling comes down again. A path that clears one ceiling clears a lower.
    const u32 guess = guess_ceiling(*params, absorbed, absorbed, margin);
    if (is_new_ceiling || guess < ceiling) {
      ceiling = guess;
      boundary = boundary_over(*params, ceiling);
    }
    if (spent >= turns) break;
  }
  __syncthreads();
  if (threadIdx.x == 0) {
    next_steps[replicate] = step;
    absorbed_counts[replicate] = absorbed;
  }
}
