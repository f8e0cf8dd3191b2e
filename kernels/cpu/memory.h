// Allocations that count against a run's budget. Exceeding it throws std::bad_alloc.
#pragma once
#include <atomic>
#include <cstdlib>
#include <mutex>
#include <new>
#include <utility>
#include <vector>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "loops.h"

constexpr size_t CACHE_LINE = 64;

class Budget {
 public:
  explicit Budget(size_t bytes) : limit_(bytes) {}
  void take(size_t bytes) {
    if (used_.fetch_add(bytes) + bytes <= limit_) return;
    give(bytes);
    throw std::bad_alloc();
  }
  void give(size_t bytes) { used_.fetch_sub(bytes); }

 private:
  const size_t limit_;
  std::atomic<size_t> used_{0};
};

// A growing array. realloc moves a large one without holding two copies.
template <class T>
class Buffer {
 public:
  explicit Buffer(Budget& budget) : budget_(&budget) {}
  Buffer(Buffer&& other) noexcept
      : budget_(other.budget_),
        items_(std::exchange(other.items_, nullptr)),
        size_(std::exchange(other.size_, 0)),
        capacity_(std::exchange(other.capacity_, 0)) {}
  ~Buffer() { release(); }

  void push(T item) {
    if (size_ == capacity_) reserve(capacity_ + (capacity_ < 4096 ? capacity_ + 16 : capacity_ / 4));
    items_[size_++] = item;
#if defined(__GNUC__)
    // A path writes to thousands of buffers in turn, which is too many for the processor to foresee.
    __builtin_prefetch((const void*)((size_t)(items_ + size_) + CACHE_LINE), 1);
#endif
  }
  void assign(size_t size, T item) {
    if (size > capacity_) reserve(size);
    for (size_t i = 0; i < size; ++i) items_[i] = item;
    size_ = size;
  }
  void truncate(size_t size) { size_ = size; }
  void release() {
    std::free(items_);
    if (capacity_) budget_->give(capacity_ * sizeof(T));
    items_ = nullptr;
    size_ = capacity_ = 0;
  }
  size_t size() const { return size_; }
  T* begin() const { return items_; }
  T* end() const { return items_ + size_; }
  T& operator[](size_t i) const { return items_[i]; }

 private:
  void reserve(size_t capacity) {
    const size_t extra = (capacity - capacity_) * sizeof(T);
    budget_->take(extra);
    void* moved = std::realloc(items_, capacity * sizeof(T));
    if (!moved) {
      budget_->give(extra);
      throw std::bad_alloc();
    }
    items_ = (T*)moved;
    capacity_ = capacity;
  }

  Budget* budget_;
  T* items_ = nullptr;
  size_t size_ = 0, capacity_ = 0;
};

// Zeroed memory that starts on a cache line, in huge pages where there are any: faulting in small
// ones is slow.
class Pages {
 public:
  Pages(const Pages&) = delete;
  void* data() const { return at_; }
#if defined(__linux__)
  explicit Pages(size_t bytes)
      : bytes_(bytes), at_(mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) {
    if (at_ == MAP_FAILED) throw std::bad_alloc();
    madvise(at_, bytes, MADV_HUGEPAGE);
  }
  ~Pages() { munmap(at_, bytes_); }
#else
  explicit Pages(size_t bytes) : bytes_(bytes), at_(operator new(bytes, std::align_val_t(CACHE_LINE))) {
    memset(at_, 0, bytes_);
  }
  ~Pages() { operator delete(at_, std::align_val_t(CACHE_LINE)); }
#endif

 private:
  const size_t bytes_;
  void* const at_;
};

enum : u32 { BLOCK = 1024 };

// A piece of a pool: paths over one span, with their values at its five cuts.
struct alignas(64) Block {
  u32 ids[BLOCK + PADDING];
  float value[5][BLOCK + PADDING];
  u32 count;
};

// Recycles blocks, which it cuts from huge pages: faulting in small ones costs
// a third of a short run.
class Arena {
 public:
  explicit Arena(Budget& budget) : budget_(budget) {}
  ~Arena() {
    for (void* slab : slabs_) hand_on(slab);
    budget_.give(slabs_.size() * SLAB);
  }

  Block* take() {
    std::lock_guard<std::mutex> lock(mutex_);
    if (free_.empty()) add_slab();
    Block* block = free_.back();
    free_.pop_back();
    return block;
  }
  void give(std::vector<Block*>& blocks) {
    std::lock_guard<std::mutex> lock(mutex_);
    free_.insert(free_.end(), blocks.rbegin(), blocks.rend());
    blocks.clear();
  }
  // No block may be in use.
  void release() {
    for (void* slab : slabs_) free_slab(slab);
    budget_.give(slabs_.size() * SLAB);
    slabs_.clear();
    free_.clear();
  }

 private:
  static constexpr size_t SLAB = 2 << 20, KEPT_SLABS = 16;

#if defined(__linux__)
  static void* new_slab() {
    char* start = (char*)mmap(nullptr, 2 * SLAB, PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED) return nullptr;
    const size_t skip = (SLAB - (size_t)start % SLAB) % SLAB;
    if (skip) munmap(start, skip);
    munmap(start + skip + SLAB, SLAB - skip);
    madvise(start + skip, SLAB, MADV_HUGEPAGE);
    return start + skip;
  }
  static void free_slab(void* slab) { munmap(slab, SLAB); }
#else
  static void* new_slab() { return new (std::nothrow) Block[SLAB / sizeof(Block)]; }
  static void free_slab(void* slab) { delete[] (Block*)slab; }
#endif

  // The process keeps a few slabs for its next run: clearing new ones takes a tenth of a short one.
  static inline std::atomic<void*> handed_on_[KEPT_SLABS] = {};

  static void hand_on(void* slab) {
    for (std::atomic<void*>& place : handed_on_) {
      void* vacant = nullptr;
      if (place.compare_exchange_strong(vacant, slab)) return;
    }
    free_slab(slab);
  }

  static void* used_or_new_slab() {
    for (std::atomic<void*>& place : handed_on_)
      if (void* slab = place.exchange(nullptr)) return slab;
    return new_slab();
  }

  void add_slab() {
    budget_.take(SLAB);
    Block* slab = (Block*)used_or_new_slab();
    if (!slab) {
      budget_.give(SLAB);
      throw std::bad_alloc();
    }
    slabs_.push_back(slab);
    for (size_t i = SLAB / sizeof(Block); i-- > 0;) free_.push_back(slab + i);
  }

  Budget& budget_;
  std::mutex mutex_;
  std::vector<void*> slabs_;
  std::vector<Block*> free_;
};
