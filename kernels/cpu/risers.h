// A turn of conditional sampling: `mass_at` of ../conditional.h, for many paths. A part of loops.cpp.
#pragma once

// Masses are whole numbers up to 2^32, so the sum of so many is exact in float64 in any order.
constexpr u32 EXACT_TERMS = 1 << 20;

SG_FN void put_on_line(const Risers& paths, u32 i, const Line& line) {
  paths.low[i] = line.low;
  paths.slope[i] = line.slope;
  paths.before[i] = line.before;
  paths.most[i] = line.most;
  paths.end[i] = line.end;
}

// For up to STRIP paths from `first` on. Each stage is a loop without a branch that is hard to predict.
SG_FN void find_lines(const Distribution& law, const Risers& paths, u32 first, u32 count, double barrier) {
  u32 leaving[STRIP + PADDING], cells[STRIP], found = 0;
  // Most paths stay on their line from one turn to the next.
  for (u32 at = first; at < first + count; at += LANES) {
    u32 lanes = 0;
    for (u32 i = 0; i < LANES; i += WIDE_LANES)
      lanes |= not_under(barrier - load_wide(paths.z + at + i), load_wide(paths.end + at + i)) << i;
    store_packed(leaving + found, lane_numbers() + at, lanes);
    found += count_lanes(lanes);
  }
  for (u32 k = 0; k < found; ++k) cells[k] = law.guides[guide_of(law, barrier - paths.z[leaving[k]])];
  // A level nearly always lies in its guide's cell or in one of the next two.
  for (u32 k = 0; k < found; ++k) {
    const double level = barrier - paths.z[leaving[k]];
    const u32 last = law.size - 1, cell = cells[k], next = smaller(cell + 1, last);
    cells[k] = smaller(cell + (law.cells[cell].high <= level) + (law.cells[next].high <= level), last);
  }
  for (u32 k = 0; k < found; ++k) {
    const double level = barrier - paths.z[leaving[k]];
    const Cell& at = law.cells[cells[k]];
    const bool is_inside = (at.low <= level) & (level < at.high);
    put_on_line(paths, leaving[k], is_inside ? line_within(at) : line_at(law, level));
  }
}

u64 raise(const Distribution& distribution, const Risers& risers, double barrier) {
  // Local copies: the stores below could alias the arguments.
  const Distribution law = distribution;
  const Risers paths = risers;
  u64 added = 0;
  for (u32 first = 0; first < paths.count; first += EXACT_TERMS) {
    const u32 end = smaller(paths.count, first + EXACT_TERMS);
    for (u32 at = first; at < end; at += STRIP) find_lines(law, paths, at, smaller<u32>(end - at, STRIP), barrier);
    Wide sum = {};
    for (u32 i = first; i < end; i += WIDE_LANES) {
      const Wide run = (barrier - load_wide(paths.z + i) - load_wide(paths.low + i)) * load_wide(paths.slope + i);
      const Wide old = load_wide(paths.mass + i);
      const Wide mass = wide_max(wide_min(load_wide(paths.before + i) + wide_floor(run), load_wide(paths.most + i)), old);
      store_wide(paths.mass + i, mass);
      sum = sum + (mass - old);
    }
    added += (u64)(long long)wide_sum(sum);
  }
  return added;
}
