// Drivers that come as whole paths: fractional Brownian motion, and the user's own.
#include "../spectrum.h"
#include "../window.h"
#include "records.cuh"

SG_FN void write_frequency(Complex* row, const float* weights, u32 quarter, u32 k, Complex a,
                           Complex b) {
  row[k] = direct_entry(weights[k], a, b);
  row[4 * quarter - k] = mirror_entry(weights[k], a, b);
}

// Fills `rows` transforms, starting at pair `first`. Pairs are numbered through all the
// replicates, and rows past the last are zero.
SG_KERNEL(256)
spectrum(const Params* __restrict__ params, const float* weights, u32 quarter, u32 first, u32 rows,
         u32 replicates, Complex* transforms) {
  const u32 pairs = (params->particles + 1) / 2;
  for (u64 i = thread_number(); i < (u64)rows * quarter; i += thread_count()) {
    const u32 row = (u32)(i / quarter), node = (u32)(i % quarter);
    const u32 replicate = (first + row) / pairs, pair = (first + row) % pairs;
    float a[4] = {}, b[4] = {};
    if (replicate < replicates) {
      const Words<u32> even = spectrum_words(*params, replicate, 2 * pair, node);
      const Words<u32> odd = spectrum_words(*params, replicate, 2 * pair + 1, node);
      SG_UNROLL
      for (u32 w = 0; w < 4; ++w) {
        a[w] = normal(even.word[w]);
        b[w] = normal(odd.word[w]);
      }
    }
    Complex* to = transforms + (u64)row * 4 * quarter;
    if (node == 0)
      write_real_frequencies(*params, to, weights, quarter, {a[0], a[1]}, {b[0], b[1]});
    else
      write_frequency(to, weights, quarter, node, {a[0], a[1]}, {b[0], b[1]});
    write_frequency(to, weights, quarter, quarter + node, {a[2], a[3]}, {b[2], b[3]});
  }
}

// A float32 sum that carries its rounding error along (Kahan).
struct Carry {
  float sum, error;
};

SG_FN float continue_sum(Carry& carry, float increment) {
  const float added = warp_sums(increment) - carry.error;
  const float sum = carry.sum + added;
  carry.error = __shfl_sync(ALL_LANES, (sum - carry.sum) - added, WARP - 1);
  carry.sum = __shfl_sync(ALL_LANES, sum, WARP - 1);
  return sum;
}

// Every stride-th running sum of the real and imaginary parts: a warp turns one row into
// two paths.
SG_KERNEL(256)
accumulate(const Complex* transforms, u32 length, u32 rows, u32 steps, u32 stride, float* paths) {
  const u32 terms = steps * stride;
  for (u64 row = thread_number() / WARP; row < rows; row += thread_count() / WARP) {
    float *first = paths + 2 * row * (steps + 1), *second = first + steps + 1;
    if (lane() == 0) first[0] = second[0] = 0.0f;
    Carry a = {}, b = {};
    for (u32 k = lane(); k - lane() < terms; k += WARP) {
      const Complex noise = k < terms ? transforms[row * length + k] : Complex{0.0f, 0.0f};
      const float x = continue_sum(a, noise.real), y = continue_sum(b, noise.imaginary);
      const u32 step = stride == 1 ? k + 1 : (k + 1) / stride;
      if (k >= terms || step * stride != k + 1) continue;
      first[step] = x;
      second[step] = y;
    }
  }
}

SG_FN u32 payload(const Params&, float position) { return as_bits(position); }
SG_FN u32 payload(const Params& params, double position) {
  return threshold(params, position, params.shift);
}

// A warp reads one path and records its points in the corridor. Row `first + i` is
// a particle of replicate (first + i) / stride.
template <class Real>
SG_FN void scan(const Params& params, const Real* paths, u64 first, u32 rows, u32 stride,
                const float* ends, const Real* given, const u8* gone, const u32* windows, u32 width,
                SG_RECORDS) {
  Recorder<256> records(record_columns, record_capacity, record_count);
  for (u64 row = thread_number() / WARP; row < rows; row += thread_count() / WARP) {
    const u32 replicate = (u32)((first + row) / stride), particle = (u32)((first + row) % stride);
    const u32 slot = replicate * params.particles + particle;
    if (particle >= params.particles || gone[slot]) continue;
    const Window window = read_window(windows, width, replicate);
    const Real start =
        given ? given[particle] : (Real)ends[2 * (u64)replicate * params.particles + particle];
    const Real* path = paths + row * (params.steps + 1);
    for (u32 i = lane(); i - lane() < window.length; i += WARP) {
      const u32 step = window.first + i;
      const Real position = i < window.length ? start + path[step] : (Real)0;
      const bool near = i < window.length && position <= (Real)ceiling_at(params, window, step);
      const u32 sunk = lanes_where(near && position <= (Real)floor_at(params, window, step));
      const bool found = near && lanes_before(sunk) == 0;
      records.add(found, replicate * width + i, slot, found ? payload(params, position) : 0);
      if (sunk) break;
    }
  }
  records.flush();
}

SG_KERNEL(256)
scan_single(const Params* __restrict__ params, const float* paths, u64 first, u32 rows, u32 stride,
            const float* ends, const u8* gone, const u32* windows, u32 width, SG_RECORDS) {
  scan<float>(*params, paths, first, rows, stride, ends, nullptr, gone, windows, width,
              record_columns, record_capacity, record_count);
}

SG_KERNEL(256)
scan_double(const Params* __restrict__ params, const double* paths, u64 first, u32 rows, u32 stride,
            const float* ends, const double* given, const u8* gone, const u32* windows,
            u32 width, SG_RECORDS) {
  scan<double>(*params, paths, first, rows, stride, ends, given, gone, windows,
               width, record_columns, record_capacity, record_count);
}
