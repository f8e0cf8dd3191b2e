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
        if (i == sifted_end_ || absorbed > sifted_top_) sift(window, absorbed, absorbed);
        drop_absorbed();
        if (params_.echoes && window.first) find_thresholds(window.replicate, window.first + i);
        while (params_.implicit && (level = absorbed + cascade(absorbed)) > sifted_top_) {
          sift(window, absorbed, level);
          drop_absorbed();
        }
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

  // Steps are sifted together until they have so many records. Sparser steps are not worth it.
  static constexpr u32 SIFTED = 1 << 15, MOST_SIFTED_STEPS = 128;
  // The count is guessed to gain at most this multiple of its recent rate, and of a few more.
  static constexpr double SIFTING_SLACK = 1.5, LEAST_GAIN = 64;

  size_t records(u32 bucket) const {
    size_t total = 0;
    for (u32 part = 0; part < count_; ++part) total += parts_[part][bucket].size();
    return total;
  }

  template <class Action>
  void each_part(Action action) {
    auto task = [&](u32 part, u32) { action(parts_[part][bucket_], part); };
    if (team_ && records(bucket_) > CROWD)
      team_->run(count_, task);
    else
      for (u32 part = 0; part < count_; ++part) task(part, 0);
  }

  // Only one thread can take the steps in turn, but most records in a wide corridor play no part:
  // their particle is gone, or stays above the barrier. So the threads first hide those in the next
  // few steps, for a guessed top of the count. It is known to reach `reached` at this step.
  void sift(const Window& window, u32 absorbed, u32 reached) {
    if (!team_ || params_.echoes) return;
    unsift();
    size_t total = 0;
    const u32 end = smaller(bucket_ + MOST_SIFTED_STEPS, window.length);
    sifted_end_ = records(bucket_) < SIFTED / MOST_SIFTED_STEPS / 2 ? end : bucket_;
    for (; sifted_end_ < end && total < SIFTED; ++sifted_end_) total += records(sifted_end_);
    const u32 steps = sifted_end_ - bucket_;
    const double rate = bucket_ > sifted_first_ ? (double)(absorbed - sifted_from_) / (bucket_ - sifted_first_) : 0;
    sifted_first_ = bucket_;
    sifted_from_ = absorbed;
    if (total < SIFTED || steps == 1) return;  // A crowded step is shared among the threads anyway.
    // Twice what the cascade has gained is allowed, so that a blow-up takes few tries.
    const double top = 2.0 * reached - absorbed + SIFTING_SLACK * (rate * steps + LEAST_GAIN);
    sifted_top_ = (u32)smaller<double>(top, params_.particles);
    sizes_.resize((size_t)count_ * steps);
    team_->run(count_, [&](u32 part, u32) {
      const u8* const gone = fates_.gone;
      const u32 highest = sifted_top_;
      for (u32 i = 0; i < steps; ++i) {
        Buffer<Record>& bucket = parts_[part][bucket_ + i];
        sizes_[part * steps + i] = bucket.size();
        hide(bucket, [=](const Record& record) { return gone[record.particle] | (record.threshold > highest); });
      }
    });
  }

  // Shows the hidden records of the steps that are still to be resolved.
  void unsift() {
    const u32 steps = (u32)(sizes_.size() / count_);
    for (u32 part = 0; part < count_; ++part)
      for (u32 i = bucket_ - sifted_first_; i < steps; ++i)
        parts_[part][sifted_first_ + i].truncate(sizes_[part * steps + i]);
    sizes_.clear();
    sifted_top_ = NEVER;
  }

  // Moves records past the bucket's end, from where a larger size brings them back.
  template <class Hidden>
  static void hide(Buffer<Record>& bucket, Hidden is_hidden) {
    Record* kept = bucket.begin();
    for (Record& place : bucket) {
      const Record record = place;
      place = *kept;
      *kept = record;
      kept += !is_hidden(record);
    }
    bucket.truncate(kept - bucket.begin());
  }

  // Records are made of living particles only, so a window's first step has none to drop.
  void drop_absorbed() {
    if (bucket_ == 0 || records(bucket_) == 0) return;
    each_part([gone = fates_.gone](Buffer<Record>& bucket, u32) {
      hide(bucket, [=](const Record& record) { return gone[record.particle]; });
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
    const size_t total = records(bucket_);
    if (total == 0) return 0;  // as at most steps of a very fine grid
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
    if (records(bucket_) == 0) return 0;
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
  // The sifted buckets, the count before them, and the count up to which they hide nothing.
  u32 sifted_first_ = 0, sifted_end_ = 0, sifted_from_ = 0, sifted_top_ = NEVER;
  std::vector<size_t> sizes_;  // that those buckets had, for each part
};
