// A batch of particle systems: the operations of stefan_gpu/_backends/contract.py.
#pragma once
#include "../initial.h"
#include "conditional_runs.h"
#include "small_march.h"

// Where paths are read from: child `child` of the pool at `level`, or the whole grid.
struct Source {
  int level;  // -1 for the whole grid
  u32 child;
  Span span;
};

// Arrays of shape (replicates, particles), owned by Python.
struct Particles {
  float *start, *end;    // each followed by PADDING
  const double* given;   // the user's own positions, one row for all replicates, or null
  u8* gone;
  int* step;      // or null
  u32* profiles;  // a few for each replicate: see cascade.h
};

// A lone replicate is dealt to the threads in groups of BLOCK particles, a shard each.
// In a batch, each replicate is one shard.
class System {
 public:
  System(const Params& params, const Loops& loops, Particles particles, u32 replicates, u32 threads,
         size_t bytes, void (*check_interrupt)())
      : params_(params),
        loops_(loops),
        particles_(particles),
        replicates_(replicates),
        shards_(replicates == 1 ? threads : 1),
        budget_(bytes),
        arena_(budget_),
        pools_((size_t)replicates * shards_ * LEVELS),
        buckets_(threads),
        team_(threads, check_interrupt) {
    for (u32 i = 0; i < threads; ++i) walkers_.emplace_back(new Walker(params_, loops));
  }

  const Params& params() const { return params_; }
  const Loops& loops() const { return loops_; }

  // Draws both ends of every path. Without a table, the starts are already in place.
  void draw(const Quantiles* table) {
    each_shard([&](u32 replicate, u32 shard, u32 worker) {
      u32 words[BLOCK + PADDING];
      float increments[BLOCK + PADDING];
      each_group(shard, worker, [&](u32 first, u32 count) {
        float* start = particles_.start + offset(replicate) + first;
        float* end = particles_.end + offset(replicate) + first;
        loops_.draw(params_, replicate, first, count, words, increments);
        if (table)
          for (u32 i = 0; i < count; ++i)
            start[i] = initial_position(params_, *table, first + i, words[i]);
        for (u32 i = 0; i < count; ++i) end[i] = start[i] + increments[i];
      });
    });
  }

  // Fills the pool at `level` with the paths over `target` that may touch each
  // replicate's ceiling. A negative one leaves that replicate's pool alone.
  void refine(const Source& source, u32 level, const Span& target, const float* ceilings) {
    each_shard([&](u32 replicate, u32 shard, u32 worker) {
      if (ceilings[replicate] < 0.0f) return;
      const float shift = shift_above(params_, replicate, target.begin + 1, target.end);
      const float ceiling = ceilings[replicate] + shift;
      Pool& into = pool(replicate, shard, level);
      arena_.give(into);
      each_batch(source, replicate, shard, worker, ceiling, [&](Walker& walker) {
        append(walker.descend(source.span, target, ceiling), into);
      });
    });
  }

  void release() {
    for (Pool& blocks : pools_) blocks.clear();
    arena_.release();
  }

  void resolve_start(const u32* windows, u32* outcome) {
    record_and_resolve(windows, 1, outcome, [&](const Window& window, u32 replicate, u32 shard,
                                                u32 worker, Buckets& buckets) {
      const double ceiling = barrier(params_, window.high[0], 0.0);
      const float above = as_float(window.ceiling[0]);
      each_group(shard, worker, [&](u32 first, u32 count) {
        // A vector loop tells that most groups have nobody so low.
        const float* start = particles_.start + offset(replicate) + first;
        int low = particles_.given != nullptr;
        for (u32 i = 0; i < count; ++i) low += start[i] <= above;
        for (u32 particle = first; low && particle < first + count; ++particle) {
          const double position = start_of(replicate, particle);
          if (position <= ceiling) buckets[0].push({particle, threshold(params_, position, 0.0)});
        }
      });
    });
  }

  void sweep(const Source& source, const u32* windows, u32 width, u32* outcome) {
    record_and_resolve(windows, width, outcome, [&](const Window& window, u32 replicate, u32 shard,
                                                    u32 worker, Buckets& buckets) {
      const float ceiling = ceiling_over(params_, window, source.span.begin, source.span.end);
      each_batch(source, replicate, shard, worker, ceiling,
                 [&](Walker& walker) { walker.sweep(source.span, window, buckets); });
    });
  }

  // Every step after the first, for replicates of at most Walker::BATCH particles.
  void march(long long* hits) {
    open_buckets(SmallMarch::LEAF);
    const Span whole = {1, 0, params_.steps};
    team_.run(replicates_, [&](u32 replicate, u32 worker) {
      Walker& walker = *walkers_[worker];
      const size_t at = offset(replicate);
      walker.begin(replicate);
      walker.gather({nullptr, 0, particles_.start + at, particles_.end + at, params_.particles}, whole,
                    INFINITY, fates(replicate).gone);
      SmallMarch(params_, replicate, fates(replicate), walker, buckets_[worker], budget_,
                 hits + replicate * ((size_t)params_.steps + 1))
          .run([&] { team_.checkpoint(worker); });
      team_.checkpoint(worker);
    });
  }

  // The whole Brownian path of each replicate's only particle.
  void trace_lone(float* out) {
    loops_.lone_paths(params_, replicates_, particles_.start, particles_.end, out);
  }

  // X_0 + Z at sorted steps for particles first..first + count - 1 of replicate 0.
  void trace(u32 first, u32 count, const u32* steps, u32 columns, Strided out) {
    const u32 rows = out.path == 1 ? 512 : 128;  // whose writes should stay in cache
    team_.run((count + rows - 1) / rows, [&](u32 task, u32 worker) {
      const u32 from = first + task * rows;
      const Span whole = {1, 0, params_.steps};
      Walker& walker = *walkers_[worker];
      walker.begin(0);
      walker.gather({nullptr, from, particles_.start + from, particles_.end + from,
                     smaller(rows, first + count - from)},
                    whole, INFINITY, nullptr);
      walker.trace(whole, steps, steps + columns, {out.at + task * rows * out.path, out.path, out.step});
      team_.checkpoint(worker);
    });
  }

  // `limits` and `tops` have a row and an entry for each replicate. `report` hears the share of the
  // paths that the calling thread has come to, which the other threads keep pace with.
  void bisect(const Filters& filters, const float* factor, const float* limits, const float* tops,
              const u32* windows, u32 width, u32* outcome, const std::function<void(double)>& report) {
    record_and_resolve(windows, width, outcome, [&](const Window& window, u32 replicate, u32 shard,
                                                    u32 worker, Buckets& buckets) {
      const float* own = limits + ((size_t)replicate * 4 * COARSE_SPANS << filters.levels);
      auto record = [&](u32 particle, u32 step, float position) {
        buckets[step - window.first].push({particle, record_word(params_, position, replicate, step)});
      };
      const bool wants_all = window.length == 1 && window.high[0] >= params_.particles;
      each_group(shard, worker, [&](u32 first, u32 count) {
        if (worker == 0) report((replicate + (double)first / params_.particles) / replicates_);
        if (wants_all)
          each_at_step(filters, factor, window, first, count, record);
        else
          each_point(filters, factor, own, tops[replicate], replicate, first, count, true, worker, record);
      });
    });
  }

  // As `trace`. `columns` has each step's place in a row of `out`, or NEVER.
  void trace_bisected(const Filters& filters, const float* factor, const float* limits,
                      const u32* columns, u32 first, u32 count, size_t width, float* out) {
    const u32 rows = 64;
    team_.run((count + rows - 1) / rows, [&](u32 task, u32 worker) {
      const u32 from = first + task * rows, size = smaller(rows, first + count - from);
      auto write = [&](u32 particle, u32 step, float position) {
        out[(particle - first) * width + columns[step]] = position;
      };
      for (u32 i = from; columns[0] != NEVER && i < from + size; ++i) write(i, 0, particles_.start[i]);
      each_point(filters, factor, limits, INFINITY, 0, from, size, false, worker, write);
    });
  }

  Integration integration(const Distribution& law, const double* shifts, u64* out) {
    return {params_, loops_, team_, law, replicates_, shifts, out};
  }

  const float* ends() const { return particles_.end; }

  u64 midpoints() const { return midpoints_; }
  const Sharing& sharing() const { return team_.sharing(); }

  // Whole paths come from Python's threads, for a lone replicate: `open_buckets`, then
  // `scan` from each thread, then `resolve_buckets` or, after a failure, `drop_buckets`.
  void open_buckets(u32 width) {
    for (Buckets& buckets : buckets_) {
      while (buckets.size() < width) buckets.emplace_back(budget_);
    }
  }

  template <class Real>
  void scan(u32 worker, const Window& window, u32 first, u32 count, const Real* paths,
            const float* floors, const float* ceilings) {
    for (u32 particle = first; particle < first + count; ++particle, paths += params_.steps + 1) {
      if (particles_.gone[particle]) continue;
      scan_path(particle, start_of(0, particle), paths + window.first, window, floors, ceilings,
                buckets_[worker]);
    }
  }

  void resolve_buckets(const Window& window, u32* outcome) {
    Resolver(params_, fates(0), buckets_.data(), (u32)buckets_.size(), &team_, budget_)
        .resolve(window, outcome);
  }

  void drop_buckets() {
    for (Buckets& buckets : buckets_) buckets.clear();
  }

 private:
  static constexpr u32 LEVELS = 12, STRETCH = 32;
  typedef std::vector<Block*> Pool;

  size_t offset(u32 replicate) const { return (size_t)replicate * params_.particles; }

  double start_of(u32 replicate, u32 particle) const {
    return particles_.given ? particles_.given[particle]
                            : particles_.start[offset(replicate) + particle];
  }

  template <class Real>
  void scan_path(u32 particle, double start, const Real* path, const Window& window,
                 const float* floors, const float* ceilings, Buckets& buckets) const {
    const u32 length = window.length;
    // Most stretches miss the ceiling, which a vector loop can tell from a lowered start.
    const Real lowered = (Real)larger(-1e38, smaller(start - fabs(start) * 1e-6 - 1e-37, 1e38));
    const bool can_skip = start > -1e38;
    for (u32 from = 0; from < length; from += STRETCH) {
      const u32 count = smaller(STRETCH, length - from);
      if (count == STRETCH && can_skip) {
        const Real* z = path + from;
        const float* top = ceilings + from;
        int near = 0;
        for (u32 i = 0; i < STRETCH; ++i) near += lowered + z[i] <= top[i];
        if (!near) continue;
      }
      for (u32 i = from; i < from + count; ++i) {
        const double position = start + path[i];
        if (position > ceilings[i]) continue;
        buckets[i].push({particle, record_word(params_, position, 0, window.first + i)});
        if (position <= floors[i]) return;
      }
    }
  }

  // Calls take(particle, step, position) for up to BLOCK living bisected paths, at the window's step.
  template <class Take>
  void each_at_step(const Filters& filters, const float* factor, const Window& window, u32 first, u32 count,
                    Take take) {
    const size_t row = offset(window.replicate);
    u32 living[BLOCK + PADDING] = {}, found = 0;
    for (u32 particle = first; particle < first + count; ++particle) {
      living[found] = particle;
      found += !particles_.gone[row + particle];
    }
    float z[BLOCK + PADDING];
    loops_.bisect_step(params_, filters, factor, window.replicate, window.first, living, found, z);
    const float ceiling = ceiling_at(params_, window, window.first);
    for (u32 i = 0; i < found; ++i) {
      const float position = particles_.start[row + living[i]] + z[i];
      if (position <= ceiling) take(living[i], window.first, position);
    }
  }

  // The same for the points within `limits`.
  template <class Take>
  void each_point(const Filters& filters, const float* factor, const float* limits, float top,
                  u32 replicate, u32 first, u32 count, bool living, u32 worker, Take take) {
    // `Bisecting::found` hands over up to 32 points at a time.
    auto take_bits = [&](u32 particle, float start, u32 step, const float* z, u32 bits) {
      if (bits == ~0u && step % 4096 < 32) team_.checkpoint(worker);  // A path may be long.
      for (; bits; bits &= bits - 1) take(particle, step + lowest_bit(bits), start + z[lowest_bit(bits)]);
    };
    auto found = [](void* sink, u32 particle, float start, u32 step, const float* z, u32 bits) {
      (*(decltype(take_bits)*)sink)(particle, start, step, z, bits);
    };
    // Without pruning every point is made, so the groups between checkpoints are small.
    const u32 group = filters.reach[0] < 1e29f ? (u32)BLOCK : larger<u32>(BLOCK >> filters.levels / 2, 2);
    for (u32 at = first; at < first + count; at += group) {
      const size_t place = offset(replicate) + at;
      midpoints_ += loops_.bisect(params_, {filters, factor, limits, top, replicate, at,
                                            smaller(group, first + count - at), particles_.start + place,
                                            living ? particles_.gone + place : nullptr, found, &take_bits});
      team_.checkpoint(worker);
    }
  }

  Fates fates(u32 replicate) const {
    const size_t profile_words = params_.particles / params_.avalanche * PROFILE_WORDS;
    return {particles_.gone + offset(replicate),
            particles_.step ? particles_.step + offset(replicate) : nullptr,
            particles_.profiles + replicate * profile_words};
  }

  Pool& pool(u32 replicate, u32 shard, u32 level) {
    return pools_[((size_t)replicate * shards_ + shard) * LEVELS + level];
  }

  template <class Action>
  void each_shard(Action action) {
    team_.run(replicates_ * shards_,
              [&](u32 task, u32 worker) { action(task / shards_, task % shards_, worker); });
  }

  template <class Action>
  void each_group(u32 shard, u32 worker, Action action) {
    for (u64 first = (u64)shard * BLOCK, n = 0; first < params_.particles; first += shards_ * BLOCK) {
      action((u32)first, (u32)smaller<u64>(BLOCK, params_.particles - first));
      if (++n % 64 == 0) team_.checkpoint(worker);
    }
  }

  // Calls `action` for each batch of living paths that may touch `ceiling`.
  template <class Action>
  void each_batch(const Source& source, u32 replicate, u32 shard, u32 worker, float ceiling,
                  Action action) {
    Walker& walker = *walkers_[worker];
    auto flush = [&] {
      if (walker.gathered()) action(walker);
      walker.begin(replicate);
      team_.checkpoint(worker);
    };
    auto add = [&](const Segments& segments) {
      walker.gather(segments, source.span, ceiling, fates(replicate).gone);
      if (walker.gathered() >= Walker::BATCH) flush();
    };
    walker.begin(replicate);
    if (source.level < 0)
      each_group(shard, worker, [&](u32 first, u32 count) {
        const size_t at = offset(replicate) + first;
        add({nullptr, first, particles_.start + at, particles_.end + at, count});
      });
    else
      for (const Block* block : pool(replicate, shard, (u32)source.level))
        add({block->ids, 0, block->value[source.child], block->value[source.child + 1],
             block->count});
    flush();
  }

  void append(const List& paths, Pool& blocks) {
    for (u32 done = 0; done < paths.count;) {
      if (blocks.empty() || blocks.back()->count == BLOCK) {
        blocks.push_back(arena_.take());
        blocks.back()->count = 0;
      }
      Block& block = *blocks.back();
      const u32 count = smaller(paths.count - done, BLOCK - block.count);
      std::copy_n(paths.ids + done, count, block.ids + block.count);
      for (u32 i = 0; i < 5; ++i)
        std::copy_n(paths.value[i] + done, count, block.value[i] + block.count);
      block.count += count;
      done += count;
    }
  }

  // Small buckets keep their memory for the next window.
  static void empty(Buckets& buckets, u32 length) {
    for (u32 i = 0; i < length; ++i) {
      if (buckets[i].size() > 4096) buckets[i].release();
      buckets[i].truncate(0);
    }
  }

  // Running out of memory throws only if no replicate has moved on. Otherwise the
  // others report no steps resolved, and are tried again.
  template <class Recorder>
  void record_and_resolve(const u32* windows, u32 width, u32* outcome, Recorder record) {
    std::atomic<bool> moved{false};
    try {
      if (width == 1)  // A blow-up may need the memory that earlier windows have kept.
        team_.run((u32)buckets_.size(), [&](u32 part, u32) { buckets_[part].clear(); });
      open_buckets(width);
      each_shard([&](u32 replicate, u32 shard, u32 worker) {
        const Window window = read_window(windows, width, replicate);
        if (window.length == 0) return;
        Buckets& buckets = buckets_[replicates_ == 1 ? shard : worker];
        record(window, replicate, shard, worker, buckets);
        if (replicates_ == 1) return;
        Resolver(params_, fates(replicate), &buckets, 1, nullptr, budget_)
            .resolve(window, outcome_row(outcome, width, replicate));
        moved = true;
        empty(buckets, window.length);
      });
      if (replicates_ > 1) return;
      const Window window = read_window(windows, width, 0);
      resolve_buckets(window, outcome);
      for (Buckets& buckets : buckets_) empty(buckets, window.length);
    } catch (const std::bad_alloc&) {
      drop_buckets();
      if (!moved) throw;
    }
  }

  const Params params_;
  const Loops& loops_;
  const Particles particles_;
  const u32 replicates_, shards_;
  std::atomic<u64> midpoints_{0};  // for the benchmark
  Budget budget_;
  Arena arena_;
  std::vector<Pool> pools_;
  std::vector<Buckets> buckets_;
  std::vector<std::unique_ptr<Walker>> walkers_;
  Team team_;
};
