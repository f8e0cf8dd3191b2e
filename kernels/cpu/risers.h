// A turn of conditional sampling: `mass_at` of ../conditional.h, for many paths. A part of loops.cpp.
#pragma once

// Masses are whole numbers up to 2^32, so the sum of so many is exact in float64 in any order.
constexpr u32 EXACT_TERMS = 1 << 20;

SG_FN void move_to_line(const Distribution& law, const Risers& paths, u32 i, double level) {
  const Line line = line_at(law, level);
  paths.low[i] = line.low;
  paths.slope[i] = line.slope;
  paths.before[i] = line.before;
  paths.most[i] = line.most;
  paths.end[i] = line.end;
}

u64 raise(const Distribution& distribution, const Risers& risers, double barrier) {
  // Local copies: the stores below could alias the arguments.
  const Distribution law = distribution;
  const Risers paths = risers;
  u64 added = 0;
  for (u32 first = 0; first < paths.count; first += EXACT_TERMS) {
    const u32 end = smaller(paths.count, first + EXACT_TERMS);
    // Most paths stay on their line from one turn to the next.
    for (u32 at = first; at < end; at += 32) {
      u32 leaving = 0;
      const u32 size = smaller(end - at, 32u);
      for (u32 i = 0; i < size; i += WIDE_LANES)
        leaving |= not_under(barrier - load_wide(paths.z + at + i), load_wide(paths.end + at + i)) << i;
      for (; leaving; leaving &= leaving - 1) {
        const u32 i = at + lowest_bit(leaving);
        move_to_line(law, paths, i, barrier - paths.z[i]);
      }
    }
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
