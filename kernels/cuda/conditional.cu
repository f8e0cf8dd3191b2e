// The scheme of ../conditional.h on the whole card, a window of steps at a time.
//
// Given the window's barriers, the paths are independent. So the sums are guessed from below, a
// sweep lets every path add its masses, and those give the next guess. The sums are whole numbers
// that only rise, so this ends at the same smallest fixed point as going step by step does. More
// sweeps then replay the turns of all the steps side by side, for their triggers and growths.
//
// The grid's y is the replicate. A block has a thread for each step that a window may have.
#include "../conditional.h"
#include "warp.cuh"

// These are mirrored in stefan_gpu/_backends/cuda/conditional.py.
enum : u32 { WINDOW_STEPS = 256 };
enum Phase : u32 { RISING, REPLAYING, SOLVED, GIVEN_UP };

// Where a replicate's window stands. All is 0 before the first.
struct Progress {
  u32 phase;
  u32 settled, stalls;  // the first step whose sum still moves, and for how many sweeps it has been
  u32 arrived;          // blocks that have ended the present sweep
  u64 before;           // the sum before the window
};

// One step of a window.
struct Slot {
  u64 rise;  // what the present sweep has added to it
  u64 before, sum;
  double shift, barrier;
  double probe;  // the barrier for which `rise` is counted: `barrier`, or that of a replayed turn
  double felt;   // f of the loss, which a delay carries on
  Iteration turn;
};

#define SG_WINDOW                                                                                \
  const Params *__restrict__ params, const Distribution *__restrict__ law, u32 first, u32 count, \
      const double *shifts, Progress *progresses, Slot *slots

struct StepWindow {
  const Params& params;
  const Distribution& law;
  u32 first, count;
  const double* shifts;
  Progress& progress;
  Slot* slots;
};

SG_FN StepWindow open_window(SG_WINDOW) {
  const u64 replicate = blockIdx.y;
  return {*params, *law, first, count, shifts + replicate * (params->steps + 1), progresses[replicate],
          slots + replicate * WINDOW_STEPS};
}

// Sets this thread's step for a new guess of the sums.
SG_FN void guess(const StepWindow& window, u64 before, u64 sum) {
  const Params& params = window.params;
  const u32 k = threadIdx.x, step = window.first + k;
  Slot& slot = window.slots[k];
  const u64 counted = params.implicit ? sum : before;
  slot.before = before;
  slot.sum = sum;
  if (params.echoes) slot.felt = felt(params, (double)counted / window.law.total / (double)params.particles);
  __syncthreads();
  if (k >= window.count) return;
  slot.shift = window.shifts[step];
  if (params.echoes) {
    double past = echoes_of(params, blockIdx.y)[step];  // It grows in the order of `remember`.
    for (u32 j = 0; j < k; ++j) past += window.slots[j].felt * params.weights[k - j];
    slot.shift += past;
  }
  slot.probe = slot.barrier = barrier_of(params, window.law, counted, slot.shift);
}

// The first guess is that nobody hits. The grid's x is 1.
SG_KERNEL(256) begin_window(SG_WINDOW) {
  const StepWindow window = open_window(params, law, first, count, shifts, progresses, slots);
  const Progress last = window.progress;
  __syncthreads();
  if (last.phase == GIVEN_UP) return;
  if (threadIdx.x == 0) window.progress = {RISING, 0, 0, 0, last.before};
  window.slots[threadIdx.x].rise = 0;
  guess(window, last.before, last.before);
}

// Sets this thread's step for its next turn. Once every step has reached its sum, writes them out.
SG_FN void replay(const StepWindow& window, u64* out) {
  Slot& slot = window.slots[threadIdx.x];
  const bool inside = threadIdx.x < window.count, open = inside && slot.turn.sum < slot.sum;
  slot.probe = open ? barrier_of(window.params, window.law, slot.turn.sum, slot.shift) : -1e308;
  if (first_thread_where(open && slot.turn.turns == MOST_TURNS) < blockDim.x) {
    if (threadIdx.x == 0) window.progress.phase = GIVEN_UP;
  } else if (first_thread_where(open) < blockDim.x) {
    if (threadIdx.x == 0) window.progress.phase = REPLAYING;
  } else {
    if (inside) write_step(slot.turn, out);
    if (threadIdx.x == window.count - 1) window.progress = {SOLVED, 0, 0, 0, slot.sum};
  }
}

// One block reads what a sweep has added, and sets up the next.
SG_FN void end_sweep(const StepWindow& window, const Progress last, u64* out) {
  const u32 k = threadIdx.x;
  Slot& slot = window.slots[k];
  const u64 rise = atomicExch(&slot.rise, 0ull);
  if (last.phase == REPLAYING) {
    if (k < window.count && slot.turn.sum < slot.sum)
      enter_turn(window.params, slot.turn, slot.before + rise - slot.turn.sum);
    return replay(window, out);
  }
  u64 total;
  const u64 sum = last.before + block_sums(rise, total);
  const u32 settled = first_thread_where(k < window.count && sum != slot.sum);
  if (settled == blockDim.x) {
    slot.turn = {window.first + k, 0, slot.before, 0, 0, 0};
    return replay(window, out);
  }
  const u32 stalls = settled == last.settled ? last.stalls + 1 : 0;
  if (k == 0) window.progress = {stalls < MOST_TURNS ? RISING : GIVEN_UP, settled, stalls, 0, last.before};
  guess(window, sum - rise, sum);
}

// A block's copy of the window. Its rises are added in halves, since 32-bit atomics are native.
struct Tally {
  double barrier[WINDOW_STEPS], probe[WINDOW_STEPS];
  float top[WINDOW_STEPS];
  u32 low_half[WINDOW_STEPS], high_half[WINDOW_STEPS];
};

// Takes one path through the window from this level on. Returns its last.
template <class Real>
SG_FN double follow(const Distribution& law, Tally& tally, const Real* z, u64 stride, u32 count, double level) {
  u64 mass = mass_at(law, level);
  float under = single_under(level);
  for (u32 k = 0; k < count; ++k, z += stride) {
    if (*z + under > tally.top[k]) continue;
    const double raised = tally.barrier[k] - *z, probed = tally.probe[k] - *z;
    if (!(raised > level)) continue;
    const u64 after = mass_at(law, raised);
    const u64 gain = (probed == raised ? after : probed > level ? mass_at(law, probed) : mass) - mass;
    if (gain) atomicAdd(tally.low_half + k, (u32)(gain & 0xFFFF));
    if (gain >> 16) atomicAdd(tally.high_half + k, (u32)(gain >> 16));
    level = raised;
    mass = after;
    under = single_under(level);
  }
  return level;
}

// A thread takes a path. `paths` has shape (count, replicates, n). `levels` has each path's before
// the window, or is null at first, and `next_levels` gets those after it.
#define SG_SWEEP const double *levels, double *next_levels, u64 *out

template <class Real>
SG_FN void sweep(const StepWindow& window, const Real* paths, SG_SWEEP) {
  __shared__ Tally tally;
  __shared__ bool is_last;
  const Progress progress = window.progress;  // It stays as it is until every block has arrived.
  if (progress.phase >= SOLVED) return;
  const u32 k = threadIdx.x;
  if (k < window.count) {
    tally.barrier[k] = window.slots[k].barrier;
    tally.probe[k] = window.slots[k].probe;
    tally.top[k] = single_over(tally.barrier[k]);
  }
  tally.low_half[k] = tally.high_half[k] = 0;
  __syncthreads();
  const u64 n = window.params.particles, path = blockIdx.y * n + thread_number();
  if (thread_number() < n)
    next_levels[path] = follow(window.law, tally, paths + path, gridDim.y * n, window.count,
                               levels ? levels[path] : lowest_level(window.law));
  __syncthreads();
  if (const u64 rise = ((u64)tally.high_half[k] << 16) + tally.low_half[k]) atomicAdd(&window.slots[k].rise, rise);

  // The block that ends last has every other's sums, and so saves a launch.
  __threadfence();
  __syncthreads();
  if (k == 0) is_last = atomicInc(&window.progress.arrived, gridDim.x - 1) == gridDim.x - 1;
  __syncthreads();
  if (!is_last) return;
  __threadfence();
  end_sweep(window, progress, out + 3 * (u64)blockIdx.y * (window.params.steps + 1));
}

SG_KERNEL(256) sweep_single(SG_WINDOW, const float* paths, SG_SWEEP) {
  sweep(open_window(params, law, first, count, shifts, progresses, slots), paths, levels, next_levels, out);
}

SG_KERNEL(256) sweep_double(SG_WINDOW, const double* paths, SG_SWEEP) {
  sweep(open_window(params, law, first, count, shifts, progresses, slots), paths, levels, next_levels, out);
}

// As `remember`, for all the steps of a solved window. A thread takes a later step.
SG_KERNEL(256) remember_window(SG_WINDOW) {
  const StepWindow window = open_window(params, law, first, count, shifts, progresses, slots);
  const u64 end = smaller<u64>(params->steps + 1, (u64)first + count + params->last_lag);
  double* echoes = echoes_of(*params, blockIdx.y);
  for (u64 step = first + count + thread_number(); step < end; step += thread_count()) {
    double past = echoes[step];
    for (u32 j = 0; j < count; ++j) past += window.slots[j].felt * params->weights[step - first - j];
    echoes[step] = past;
  }
}
