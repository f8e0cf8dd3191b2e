// Fractional paths by local bisection. A warp follows one path, with its levels in shared
// memory. The grid's y is the replicate. No float64 here.
#include "../bisection.h"
#include "../window.h"
#include "records.cuh"

// Mirrored in stefan_gpu/_backends/cuda/bisection.py, which sizes the shared memory.
enum : u32 { BISECT_THREADS = 64, BISECT_RUN = 64, BISECT_NORMALS = 160 };

template <class Sink>
class WarpBisector {
 public:
  static constexpr int RUN = BISECT_RUN;

  __device__ WarpBisector(const Params& params, const Filters& filters, u32 replicate, float* shared,
                          Sink sink)
      : params_(params),
        filters_(filters),
        replicate_(replicate),
        level_size_(2 * RUN + 4 * filters.half + 1),
        z_(shared + threadIdx.x / WARP * (BISECT_NORMALS + (filters.levels + 1) * level_size_)),
        sink_(sink) {}

  __device__ __forceinline__ void follow(const float* factor, const float* limits, u32 particle,
                                         float start) {
    particle_ = particle;
    start_ = start;
    __syncwarp();
    for (u32 node = lane(); 4 * node < filters_.normals; node += WARP)
      put_normals(node, coarse_words(params_, replicate_, particle, node));
    __syncwarp();
    for (u32 i = lane(); i < filters_.points; i += WARP) {
      float point = factor[i];
      for (u32 j = 0; j < filters_.used[i / 16]; ++j) point = point + factor[(j + 1) * filters_.row + i] * z_[j];
      values(0)[i] = point;
    }
    __syncwarp();
    descend(filters_, limits, *this);
  }

  __device__ __forceinline__ float* values(u32 level) const {
    return z_ + BISECT_NORMALS + level * level_size_;
  }

  // Lane i holds level i of the stack.
  __device__ __forceinline__ void keep(u32 level, Stretch stretch) {
    if (lane() == level) kept_ = stretch;
  }
  __device__ __forceinline__ Stretch kept(u32 level) const {
    return {__shfl_sync(ALL_LANES, kept_.base, (int)level), __shfl_sync(ALL_LANES, kept_.next, (int)level),
            __shfl_sync(ALL_LANES, kept_.end, (int)level)};
  }

  __device__ __forceinline__ u32 dips(const float* left, const float* right, float reach,
                                      const float* limits, int count) const {
    const u32 i = lane();
    return lanes_where((int)i < count && !stays_over(start_, left[i], right[i], reach, limits[i]));
  }

  __device__ __forceinline__ void bisect(u32 level, const float* from, int first, int count) {
    const u32 slot = midpoint_slot(level, first - (int)TAPS + 1), skipped = slot % 4;
    __syncwarp();
    for (u32 node = lane(); 4 * node < skipped + count + 2 * (TAPS - 1); node += WARP)
      put_normals(node, random_words(params_, replicate_, MIDPOINTS, particle_, slot / 4 + node));
    __syncwarp();
    float* to = values(level + 1);
    for (int i = (int)lane(); i <= count; i += WARP) {
      to[2 * i] = from[i];
      if (i < count) to[2 * i + 1] = midpoint(filters_, level, from + i, z_ + skipped + TAPS - 1 + i, Read());
    }
    __syncwarp();
  }

  __device__ __forceinline__ void found(u32 step, const float* z, u32 bits) {
    const bool wanted = bits >> lane() & 1;
    sink_(wanted, particle_, step + lane(), wanted ? start_ + z[lane()] : 0.0f);
  }

 private:
  struct Read {
    __device__ float operator()(const float* x) const { return *x; }
  };

  __device__ __forceinline__ void put_normals(u32 node, const Words<u32>& drawn) {
    SG_UNROLL
    for (u32 w = 0; w < 4; ++w) z_[4 * node + w] = normal(drawn.word[w]);
  }

  const Params& params_;
  const Filters& filters_;
  const u32 replicate_, level_size_;
  float* const z_;
  Sink sink_;
  u32 particle_ = 0;
  float start_ = 0.0f;
  Stretch kept_ = {};
};

#define SG_BISECTION const Filters *__restrict__ filters, const float *factor, const float *limits, const float *ends

// Each lane scouts one of `share` particles, and the warp then follows those that may come near.
// A launch takes the particles from `begin` up to `end`.
SG_KERNEL(64)
bisect(const Params* __restrict__ params, SG_BISECTION, const float* tops, u32 share, u32 begin, u32 end,
       const u8* gone, const u32* windows, u32 width, SG_RECORDS) {
  SG_DYNAMIC_SHARED(float, levels);
  const u32 replicate = blockIdx.y, n = params->particles;
  const Window window = read_window(windows, width, replicate);
  if (window.length == 0) return;
  Recorder<BISECT_THREADS> records(record_columns, record_capacity, record_count);
  auto record = [&](bool wanted, u32 particle, u32 step, float position) {
    records.add(wanted, replicate * width + (step - window.first), replicate * n + particle, as_bits(position));
  };
  WarpBisector<decltype(record)> bisector(*params, *filters, replicate, levels, record);
  limits += (u64)replicate * 4 * COARSE_SPANS << filters->levels;
  SG_EACH_WARP(warp, (end - begin + share - 1) / share) {
    const u32 first = begin + (u32)warp * share, particle = first + lane();
    bool near = lane() < share && particle < end && !gone[(u64)replicate * n + particle];
    const float start = near ? ends[2 * (u64)replicate * n + particle] : 0.0f;
    if (near) {
      const Words<u32> drawn = coarse_words(*params, replicate, particle, 0);
      const float z[4] = {normal(drawn.word[0]), normal(drawn.word[1]), normal(drawn.word[2]),
                          normal(drawn.word[3])};
      near = !scouted_clear(*filters, start, z, tops[replicate]);
    }
    for (u32 left = lanes_where(near); left; left &= left - 1) {
      const u32 i = lowest_bit(left);
      bisector.follow(factor, limits, first + i, __shfl_sync(ALL_LANES, start, (int)i));
    }
  }
  records.flush();
}

// As `trace`, for the replicates from `first_replicate` on. `places` has each step's place among
// those that are wanted, or NEVER. A row of the grid writes `count` paths after the last row's.
// A launch takes those from `begin` up to `end` of them.
SG_KERNEL(64)
trace_bisected(const Params* __restrict__ params, SG_BISECTION, u32 first_replicate, u32 first, u32 count,
               u32 begin, u32 end, const u32* places, u64 path_stride, u64 step_stride, float* out) {
  SG_DYNAMIC_SHARED(float, levels);
  const u32 replicate = first_replicate + blockIdx.y;
  out += (u64)blockIdx.y * count * path_stride;
  auto write = [&](bool wanted, u32 particle, u32 step, float position) {
    if (wanted) out[(particle - first) * path_stride + places[step] * step_stride] = position;
  };
  WarpBisector<decltype(write)> bisector(*params, *filters, replicate, levels, write);
  SG_EACH_WARP(row, end - begin) {
    const u32 particle = first + begin + (u32)row;
    const float start = ends[2 * (u64)replicate * params->particles + particle];
    write(lane() == 0 && places[0] != NEVER, particle, 0, start);
    bisector.follow(factor, limits, particle, start);
  }
}
