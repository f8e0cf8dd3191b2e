// The sorted-threshold search: from recorded points to each step's count.
#pragma once
#include <algorithm>

#include "../cascade.h"
#include "../window.h"
#include "memory.h"
#include "team.h"

struct Record {
  u32 particle, threshold;
};

// One thread's records, a bucket for each step of the window.
typedef std::vector<Buffer<Record>> Buckets;

// Which particles of a replicate are absorbed, (if asked for) when, and how.
struct Fates {
  u8* gone;
  int* step;
  u32* profiles;
};

class Resolver {
 public:
  // With a team, each of the `count` parts of a crowded step gets a thread.
  Resolver(const Params& params, Fates fates, Buckets* parts, u32 count, Team* team, Budget& budget)
      : params_(params), fates_(fates), parts_(parts), count_(count), team_(team), tally_(budget) {}

  void resolve(const Window& window, u32* outcome) {
    u32 absorbed = window.absorbed;
    for (u32 i = 0; i < window.length && outcome[STATUS] == INSIDE; ++i) {
      if (team_ && i % 16 == 15) team_->poll();
      bucket_ = i;
      u32 level = absorbed;
      try {
        drop_absorbed();
        if (params_.echoes && window.first) find_thresholds(window.replicate, window.first + i);
        if (params_.implicit) level += cascade(absorbed);
      } catch (const std::bad_alloc&) {
        // Earlier steps have changed the fates, so they must be reported.
        if (i == 0) throw;
        return;
      }
      if (level > window.high[i]) {
        outcome[STATUS] = ABOVE;
        return;
      }
      const Profile profile = open_profile(params_, fates_.profiles, 0, absorbed, level);
      absorbed += absorb(level, window.first + i, profile);
      remember(params_, window.replicate, window.first + i, level, 0, 1);
      outcome[COUNTS + i] = absorbed;
      outcome[RESOLVED] = i + 1;
      if (level < window.low[i]) outcome[STATUS] = BELOW;
    }
  }

 private:
  static constexpr size_t CROWD = 1 << 14, BINS = 1 << 12;

  size_t records() const {
    size_t total = 0;
    for (u32 part = 0; part < count_; ++part) total += parts_[part][bucket_].size();
    return total;
  }

  template <class Action>
  void each_part(Action action) {
    auto task = [&](u32 part, u32) { action(parts_[part][bucket_], part); };
    if (team_ && records() > CROWD)
      team_->run(count_, task);
    else
      for (u32 part = 0; part < count_; ++part) task(part, 0);
  }

  // Records are made of living particles only, so a window's first step has none to drop.
  void drop_absorbed() {
    if (bucket_ == 0) return;
    each_part([&](Buffer<Record>& bucket, u32) {
      size_t kept = 0;
      for (const Record record : bucket) {
        bucket[kept] = record;
        kept += !fates_.gone[record.particle];
      }
      bucket.truncate(kept);
    });
  }

  void find_thresholds(u32 replicate, u32 step) {
    each_part([&](Buffer<Record>& bucket, u32) {
      for (Record& record : bucket) record.threshold = late_threshold(params_, record.threshold, replicate, step);
    });
  }

  // How many more must be absorbed before this record is. `limit` stands for too many.
  static size_t gap(const Record& record, u32 absorbed, size_t limit) {
    return smaller<size_t>(larger(record.threshold, absorbed) - absorbed, limit);
  }

  // The smallest j with #{gap <= j} <= j, by a counting sort.
  u32 cascade(u32 absorbed) {
    const size_t total = records();
    if (total > CROWD) return crowded_cascade(absorbed, total);
    tally_.assign(total + 1, 0);
    each_part([&](Buffer<Record>& bucket, u32) {
      for (const Record& record : bucket) ++tally_[gap(record, absorbed, total)];
    });
    size_t j = 0;
    for (size_t reached = tally_[0]; reached > j; reached += tally_[j]) ++j;
    return (u32)j;
  }

  // The same in two passes that stay in cache: coarse bins show where the cascade
  // could stop, and only those bins are sorted.
  u32 crowded_cascade(u32 absorbed, size_t total) {
    u32 shift = 0;
    while ((total >> shift) >= BINS) ++shift;
    const size_t width = (size_t)1 << shift;
    std::vector<u32> coarse(count_ * BINS);
    each_part([&](Buffer<Record>& bucket, u32 part) {
      u32* bins = &coarse[part * BINS];
      for (const Record& record : bucket) ++bins[gap(record, absorbed, total) >> shift];
    });

    struct Doubt {
      size_t first, before;
    };
    std::vector<Doubt> doubts;
    std::vector<int> slot(BINS, -1);
    for (size_t bin = 0, reached = 0; bin < BINS; ++bin) {
      const size_t last = (bin + 1) * width - 1;
      if (reached <= last) {
        slot[bin] = (int)doubts.size();
        doubts.push_back({bin * width, reached});
      }
      for (u32 part = 0; part < count_; ++part) reached += coarse[part * BINS + bin];
      if (reached <= last) break;
    }

    tally_.assign(doubts.size() * width, 0);
    static_assert(sizeof(std::atomic<u32>) == sizeof(u32), "the tally is shared between threads");
    std::atomic<u32>* shared = reinterpret_cast<std::atomic<u32>*>(tally_.begin());
    each_part([&](Buffer<Record>& bucket, u32) {
      for (const Record& record : bucket) {
        const size_t j = gap(record, absorbed, total);
        if (slot[j >> shift] >= 0 && j < total)
          shared[slot[j >> shift] * width + (j & (width - 1))].fetch_add(1, std::memory_order_relaxed);
      }
    });
    const u32* fine = tally_.begin();
    for (const Doubt& doubt : doubts)
      for (size_t j = doubt.first, reached = doubt.before; j < doubt.first + width; ++j)
        if ((reached += *fine++) <= j) return (u32)j;
    return (u32)total;
  }

  u32 absorb(u32 level, u32 step, const Profile profile) {
    std::atomic<u32> total{0};
    std::mutex adding;
    each_part([&](Buffer<Record>& bucket, u32) {
      const Fates fates = fates_;
      u32 count = 0;
      u8 unused;
      for (const Record record : bucket) {
        const bool hit = record.threshold <= level;
        // A write for a survivor would take its cache line from the thread that reads it next.
        *(hit ? fates.gone + record.particle : &unused) = 1;
        if (fates.step && hit) fates.step[record.particle] = (int)step;
        count += hit;
      }
      if (count) total += count;
      if (!profile.words) return;
      u32 words[PROFILE_WORDS + 1] = {};  // The last takes those that stand clear.
      for (const Record record : bucket)
        ++words[record.threshold <= level ? profile_word(profile, record.threshold) : PROFILE_WORDS];
      std::lock_guard<std::mutex> lock(adding);
      for (u32 i = 0; i < PROFILE_WORDS; ++i) profile.words[i] += words[i];
    });
    return total;
  }

  const Params& params_;
  const Fates fates_;
  Buckets* const parts_;
  const u32 count_;
  Team* const team_;
  Buffer<u32> tally_;
  u32 bucket_ = 0;
};
