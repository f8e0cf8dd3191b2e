// Drivers that come as whole paths: fractional Brownian motion, and the user's own.
#include "../spectrum.h"
#include "../window.h"
#include "records.cuh"

SG_FN void write_frequency(Complex* row, const float* weights, u32 quarter, u32 k, Complex a,
                           Complex b) {
  row[k] = direct_entry(weights[k], a, b);
  row[4 * quarter - k] = mirror_entry(weights[k], a, b);
}

// Fills `rows` transforms, starting at pair `first`. Pairs are numbered through the
// `replicates` that `active` lists, and rows past the last are zero.
SG_KERNEL(256)
spectrum(const Params* __restrict__ params, const float* weights, u32 quarter, u32 first, u32 rows,
         const u32* active, u32 replicates, Complex* transforms) {
  const u32 pairs = (params->particles + 1) / 2;
  for (u64 i = thread_number(); i < (u64)rows * quarter; i += thread_count()) {
    const u32 row = (u32)(i / quarter), node = (u32)(i % quarter);
    const u32 listed = (first + row) / pairs, pair = (first + row) % pairs;
    float a[4] = {}, b[4] = {};
    if (listed < replicates) {
      const u32 replicate = active[listed];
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

// A tile may have only two rows, so each is cut into `pieces` of `size` items, a warp each.
struct Piece {
  u32 row, index, begin, end;
};

SG_FN Piece piece_of(u64 warp, u32 pieces, u32 size, u32 length) {
  const u32 index = (u32)(warp % pieces), begin = smaller(index * size, length);
  return {(u32)(warp / pieces), index, begin, smaller(begin + size, length)};
}

SG_FN void add_up(const Complex* terms, u32 begin, u32 end, Carry& a, Carry& b) {
  for (u32 k = begin + lane(); k - lane() < end; k += WARP) {
    const Complex term = k < end ? terms[k] : Complex{0.0f, 0.0f};
    continue_sum(a, term.real);
    continue_sum(b, term.imaginary);
  }
}

SG_KERNEL(256)
sum_pieces(const Complex* transforms, u32 length, u32 rows, u32 terms, u32 pieces, u32 size,
           Complex* sums) {
  SG_EACH_WARP(warp, (u64)rows * pieces) {
    const Piece piece = piece_of(warp, pieces, size, terms);
    Carry a = {}, b = {};
    add_up(transforms + (u64)piece.row * length, piece.begin, piece.end, a, b);
    if (lane() == 0) sums[warp] = {a.sum, b.sum};
  }
}

// Every stride-th running sum of the real and imaginary parts: a row becomes two paths.
SG_KERNEL(256)
accumulate(const Complex* transforms, u32 length, u32 rows, u32 terms, u32 pieces, u32 size,
           const Complex* sums, u32 stride, float* paths) {
  const u64 points = terms / stride + 1;
  SG_EACH_WARP(warp, (u64)rows * pieces) {
    const Piece piece = piece_of(warp, pieces, size, terms);
    float *first = paths + 2 * piece.row * points, *second = first + points;
    if (piece.index == 0 && lane() == 0) first[0] = second[0] = 0.0f;
    Carry a = {}, b = {};
    add_up(sums + (u64)piece.row * pieces, 0, piece.index, a, b);
    for (u32 k = piece.begin + lane(); k - lane() < piece.end; k += WARP) {
      const Complex noise = k < piece.end ? transforms[(u64)piece.row * length + k] : Complex{};
      const float x = continue_sum(a, noise.real), y = continue_sum(b, noise.imaginary);
      const u32 step = stride == 1 ? k + 1 : (k + 1) / stride;
      if (k >= piece.end || step * stride != k + 1) continue;
      first[step] = x;
      second[step] = y;
    }
  }
}

SG_FN u32 payload(const Params&, float position, u32, u32) { return as_bits(position); }
SG_FN u32 payload(const Params& params, double position, u32 replicate, u32 step) {
  return record_word(params, position, replicate, step);
}

// Row i of a tile is particle (first + i) % stride of replicate active[(first + i) / stride].
// A path ends at its first point under the floor. When it is cut into pieces, a launch with
// `marking` finds that point first, as a place in the window, and records nothing.
#define SG_TILE u64 first, u32 rows, u32 stride, const u32 *active, u32 pieces, u32 size
#define SG_SCAN const float *ends, const u8 *gone, u32 marking, u32 *sunk_at, const u32 *windows, u32 width

template <class Real>
SG_FN void scan(const Params& params, const Real* paths, const Real* given, SG_TILE, SG_SCAN,
                SG_RECORDS) {
  Recorder<256> records(record_columns, record_capacity, record_count);
  SG_EACH_WARP(warp, (u64)rows * pieces) {
    const u64 row = warp / pieces;
    const u32 replicate = active[(first + row) / stride], particle = (u32)((first + row) % stride);
    const u32 slot = replicate * params.particles + particle;
    if (particle >= params.particles || gone[slot]) continue;
    const Window window = read_window(windows, width, replicate);
    const Piece piece = piece_of(warp, pieces, size, window.length);
    if (!marking && sunk_at && sunk_at[row] < piece.begin) continue;
    const Real start =
        given ? given[particle] : (Real)ends[2 * (u64)replicate * params.particles + particle];
    const Real* path = paths + row * (params.steps + 1);
    for (u32 i = piece.begin + lane(); i - lane() < piece.end; i += WARP) {
      const u32 step = window.first + i;
      const Real position = i < piece.end ? start + path[step] : (Real)0;
      const bool near = i < piece.end && position <= (Real)ceiling_at(params, window, step);
      const u32 sunk = lanes_where(near && position <= (Real)floor_at(params, window, step));
      const bool found = !marking && near && lanes_before(sunk) == 0;
      records.add(found, replicate * width + i, slot, found ? payload(params, position, replicate, step) : 0);
      if (sunk && marking && lane() == 0) atomicMin(sunk_at + row, i);
      if (sunk) break;
    }
  }
  records.flush();
}

SG_KERNEL(256)
scan_single(const Params* __restrict__ params, const float* paths, SG_TILE, SG_SCAN, SG_RECORDS) {
  scan<float>(*params, paths, nullptr, first, rows, stride, active, pieces, size, ends, gone,
              marking, sunk_at, windows, width, record_columns, record_capacity, record_count);
}

SG_KERNEL(256)
scan_double(const Params* __restrict__ params, const double* paths, const double* given, SG_TILE,
            SG_SCAN, SG_RECORDS) {
  scan<double>(*params, paths, given, first, rows, stride, active, pieces, size, ends, gone,
               marking, sunk_at, windows, width, record_columns, record_capacity, record_count);
}
