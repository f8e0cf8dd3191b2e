// The profile of a large implicit step, by which the host tells whether it fed itself.
// stefan_gpu/_results/cascades.py reads it.
#pragma once
#include "params.h"

// Word 0 counts those that were behind the barrier when the step began. The others count
// those that it reached in each sixteenth of its way.
enum : u32 { PROFILE_WORDS = 17 };

struct Profile {
  u32* words;  // null if the step is too small to have one
  u32 from;
  u64 scale;
};

// A step with a profile moves the count by more than `avalanche`, so no two share a place.
SG_FN Profile open_profile(const Params& params, u32* profiles, u32 replicate, u32 from, u32 to) {
  if (to - from <= params.avalanche) return {nullptr, 0, 0};
  const u64 place = (u64)replicate * (params.particles / params.avalanche) + from / params.avalanche;
  return {profiles + place * PROFILE_WORDS, from, (1ull << 63) / (to - from)};
}

SG_FN u32 profile_word(const Profile& profile, u32 threshold) {
  if (threshold <= profile.from) return 0;
  return 1 + (u32)((threshold - profile.from - 1) * profile.scale >> 59);
}
