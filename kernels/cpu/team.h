// The threads of one run. They end with it, so there is no global state to fork or share.
#pragma once
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "../scalar.h"

typedef std::chrono::steady_clock Clock;
constexpr std::chrono::milliseconds PATIENCE{50};

// Spaces the calls into Python, which are too slow to make in every turn of a loop.
class Pace {
 public:
  bool is_due() {
    if (Clock::now() < next_) return false;
    next_ = Clock::now() + PATIENCE;
    return true;
  }

 private:
  Clock::time_point next_ = Clock::now() + PATIENCE;
};

// The time in which work was shared among threads, for the benchmark.
struct Sharing {
  double seconds = 0.0;
  double seconds_by_task = 0.0;  // the sum of each job's time divided by its number of tasks

  void add(u32 tasks, std::chrono::duration<double> time) {
    seconds += time.count();
    seconds_by_task += time.count() / tasks;
  }
};

class Team {
 public:
  typedef std::function<void(u32 task, u32 worker)> Job;

  // The calling thread is worker 0. It calls `check_interrupt`, which may throw.
  Team(u32 threads, void (*check_interrupt)()) : check_interrupt_(check_interrupt) {
    try {
      for (u32 worker = 1; worker < threads; ++worker)
        helpers_.emplace_back([this, worker] { serve(worker); });
    } catch (const std::exception&) {
      // The system allows no more threads: those that started share the work.
    }
  }

  ~Team() {
    job_ = nullptr;
    start_round();
    for (std::thread& helper : helpers_) helper.join();
  }

  // Returns when all tasks have ended, and throws if one ran out of memory or was interrupted.
  void run(u32 tasks, const Job& job) {
    job_ = &job;
    tasks_ = tasks;
    next_ = 0;
    failed_ = false;
    const bool shared = tasks > 1;
    const Clock::time_point began = shared ? Clock::now() : Clock::time_point();
    if (shared) start_round();
    work(0);
    if (shared) {
      auto finished = [this] { return busy_ == 0; };
      while (!wait(finished, done_)) guarded([this] { checkpoint(0); });
      sharing_.add(tasks, Clock::now() - began);
    }
    if (interrupt_) std::rethrow_exception(interrupt_);
    if (failed_) throw std::bad_alloc();
  }

  // Long tasks call this often. It throws when the job has been given up.
  void checkpoint(u32 worker) {
    if (worker == 0) poll();
    if (failed_) throw Abandoned();
  }

  // For the calling thread, also between jobs.
  void poll() {
    if (checks_.is_due()) check_interrupt_();
  }

  u32 threads() const { return (u32)helpers_.size() + 1; }
  const Sharing& sharing() const { return sharing_; }

 private:
  struct Abandoned {};

  template <class Action>
  void guarded(Action action) {
    try {
      action();
    } catch (const Abandoned&) {
    } catch (const std::bad_alloc&) {
      failed_ = true;
    } catch (...) {  // Only worker 0 gets here.
      interrupt_ = std::current_exception();
      failed_ = true;
    }
  }

  void work(u32 worker) {
    guarded([&] {
      // A shard then stays with one thread, whose cache holds its data.
      if (tasks_ == threads()) return (*job_)(worker, worker);
      for (u32 task; !failed_ && (task = next_++) < tasks_;) (*job_)(task, worker);
    });
  }

  // Jobs follow each other within microseconds and a wake-up takes longer, so spin first.
  template <class Ready>
  bool wait(Ready ready, std::condition_variable& signal) {
    const auto until = Clock::now() + std::chrono::microseconds(400);
    while (Clock::now() < until) {
      if (ready()) return true;
      std::this_thread::yield();
    }
    std::unique_lock<std::mutex> lock(mutex_);
    return signal.wait_for(lock, PATIENCE, ready);
  }

  void start_round() {
    busy_ = (u32)helpers_.size();
    {
      std::lock_guard<std::mutex> lock(mutex_);
      ++round_;
    }
    started_.notify_all();
  }

  void serve(u32 worker) {
    for (u64 seen = 0;; ++seen) {
      while (!wait([&] { return round_ > seen; }, started_)) continue;
      if (!job_) return;
      work(worker);
      std::lock_guard<std::mutex> lock(mutex_);
      if (--busy_ == 0) done_.notify_one();
    }
  }

  void (*check_interrupt_)();
  Pace checks_;
  Sharing sharing_;
  std::vector<std::thread> helpers_;
  std::mutex mutex_;
  std::condition_variable started_, done_;
  const Job* job_ = nullptr;
  u32 tasks_ = 0;
  std::atomic<u32> next_{0}, busy_{0};
  std::atomic<u64> round_{0};
  std::atomic<bool> failed_{false};
  std::exception_ptr interrupt_;
};
