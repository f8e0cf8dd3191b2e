// Enough of CUDA to run the real kernels on one CPU thread.
//
// Each CUDA thread is a fiber. Blocks run in random order, and within a block the next
// fiber is drawn at random at every barrier, warp operation and atomic. Shared memory
// starts as garbage. A barrier that some thread never reaches is an error.
// Subnormal numbers are flushed to zero while a kernel runs.
#include <math.h>
#include <sanitizer/asan_interface.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <random>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define SG_DYNAMIC_SHARED(type, name) type* name = (type*)harness::dynamic_shared.data()
#if defined(__SANITIZE_ADDRESS__)
#define __shared__ static  // A section of its own would have no red zones.
#else
#define __shared__ static __attribute__((section("shared_memory")))
extern char __start_shared_memory[] __attribute__((weak, visibility("hidden")));
extern char __stop_shared_memory[] __attribute__((weak, visibility("hidden")));
#endif

struct Dim {
  unsigned x, y, z;
};
static Dim threadIdx, blockIdx, blockDim, gridDim;

namespace harness {

typedef unsigned long long Bits;
constexpr size_t STACK = 64 << 10;
constexpr unsigned MAX_THREADS = 1024, HOST = MAX_THREADS;

static std::minstd_rand dice;
static std::vector<char> dynamic_shared;
static std::vector<unsigned> runnable, at_barrier;
static unsigned current = HOST, finished;
static const char* failure;
static void (*kernel_body)(void**);
static void** kernel_arguments;
static Bits atomics, barriers;  // of a launch, and of a block

struct Warp {
  unsigned arrived;
  int operation;
  Bits offered[32], exchanged[32];
};
static Warp warps[MAX_THREADS / 32];

static void fiber_main();
static char* stack_of(unsigned thread) {
  static char* stacks = (char*)mmap(nullptr, (STACK + 256) * MAX_THREADS, PROT_READ | PROT_WRITE,
                                    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  return stacks + thread * (STACK + 256);  // Staggered, to spread over the cache's sets.
}

#if defined(__x86_64__)
// swapcontext makes a system call each time, which would be most of the cost.
static void* saved[MAX_THREADS + 1];
extern "C" void switch_stack(void** from, void* to);
asm(R"(.text
switch_stack:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi); mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret)");
static void create(unsigned thread) {
  void** top = (void**)(stack_of(thread) + STACK);
  top[-2] = (void*)fiber_main;
  saved[thread] = top - 8;
}
static void transfer(unsigned from, unsigned to) { switch_stack(&saved[from], saved[to]); }
#else
static ucontext_t saved[MAX_THREADS + 1];
static void create(unsigned thread) {
  getcontext(&saved[thread]);
  saved[thread].uc_stack = {stack_of(thread), 0, STACK};
  makecontext(&saved[thread], fiber_main, 0);
}
static void transfer(unsigned from, unsigned to) { swapcontext(&saved[from], &saved[to]); }
#endif

// Runs any thread that can go on, or returns to the host when none can.
static void reschedule() {
  const unsigned from = current;
  current = HOST;
  if (!runnable.empty() && !failure) {
    std::swap(runnable[dice() % runnable.size()], runnable.back());
    threadIdx.x = current = runnable.back();
    runnable.pop_back();
  }
  if (current != from) transfer(from, current);
}

static void fail(const char* why) {
  failure = why;
  reschedule();
}

static void fiber_main() {
  kernel_body(kernel_arguments);
  ++finished;
  reschedule();
}

// Every lane's value, once all 32 have offered theirs.
template <class T>
static const Bits* exchange(unsigned mask, int operation, T value) {
  Warp& warp = warps[current / 32];
  if (mask != 0xFFFFFFFFu) fail("only full warp masks are modelled");
  if (warp.arrived && warp.operation != operation) fail("lanes met in different warp operations");
  warp.operation = operation;
  warp.offered[current % 32] = 0;
  memcpy(&warp.offered[current % 32], &value, sizeof value);
  if (++warp.arrived == 32) {
    warp.arrived = 0;
    memcpy(warp.exchanged, warp.offered, sizeof warp.offered);
    for (unsigned lane = 0; lane < 32; ++lane) runnable.push_back(current / 32 * 32 + lane);
  }
  reschedule();
  return warp.exchanged;
}

template <class T>
static T from_bits(Bits bits) {
  T value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

static void before_atomic() {
  ++atomics;
  runnable.push_back(current);
  reschedule();
}

// CuPy compiles with -ftz=true, so a GPU reads and writes subnormal float32 numbers as zero.
// While this object lives the processor does the same. Unlike a GPU, it flushes float64 too.
class FlushedSubnormals {
#if defined(__x86_64__)
  static constexpr Bits FLUSH = 0x8040;  // MXCSR's flush-to-zero and denormals-are-zero bits
  static Bits mode() { return __builtin_ia32_stmxcsr(); }
  static void set_mode(Bits bits) { __builtin_ia32_ldmxcsr((unsigned)bits); }
#elif defined(__aarch64__)
  static constexpr Bits FLUSH = 1 << 24;  // FPCR's flush-to-zero bit
  static Bits mode() { return __builtin_aarch64_get_fpcr(); }
  static void set_mode(Bits bits) { __builtin_aarch64_set_fpcr((unsigned)bits); }
#else
  static constexpr Bits FLUSH = 0;
  static Bits mode() { return 0; }
  static void set_mode(Bits) {}
#endif
  const Bits before_ = mode();

 public:
  FlushedSubnormals() { set_mode(before_ | FLUSH); }
  ~FlushedSubnormals() { set_mode(before_); }
};

static void run_block() {
  for (char& byte : dynamic_shared) byte = (char)0xA5;
#if !defined(__SANITIZE_ADDRESS__)
  std::fill(__start_shared_memory, __stop_shared_memory, (char)0xA5);
#endif
  runnable.clear();
  at_barrier.clear();
  finished = 0;
  for (unsigned thread = 0; thread < blockDim.x; ++thread) {
    ASAN_UNPOISON_MEMORY_REGION(stack_of(thread), STACK);  // A fiber ends without unwinding.
    create(thread);
    runnable.push_back(thread);
    warps[thread / 32].arrived = 0;
  }
  reschedule();
  if (!failure && finished < blockDim.x) failure = "some threads never reached a barrier";
}

// A parameter as Python checks it: "*" if a pointer, a NumPy kind or "V", and a size.
template <class T>
static std::string describe() {
  typedef std::remove_cv_t<std::remove_pointer_t<T>> Item;
  const char kind = std::is_floating_point_v<Item> ? 'f'
                    : std::is_unsigned_v<Item>     ? 'u'
                    : std::is_integral_v<Item>     ? 'i'
                                                   : 'V';
  return (std::is_pointer_v<T> ? "*" : "") + (kind + std::to_string(sizeof(Item))) + " ";
}

template <class... Parameter>
static const char* signature(void (*)(Parameter...)) {
  static const std::string text = (describe<Parameter>() + ...);
  return text.c_str();
}

template <class... Parameter>
static void call(void (*kernel)(Parameter...), void** arguments) {
  std::apply(kernel, std::tuple<Parameter...>{*(Parameter*)*arguments++...});
}

}  // namespace harness

#define EXPORT_KERNEL(name)                                                       \
  extern "C" const char* signature_##name() { return harness::signature(name); } \
  extern "C" void call_##name(void** arguments) { harness::call(name, arguments); }

// Returns what went wrong, or null. `counts` gets the atomics, and the most barriers in a block.
extern "C" const char* launch(void (*body)(void**), void** arguments, unsigned columns, unsigned rows,
                              unsigned threads, unsigned shared, unsigned seed, harness::Bits* counts) {
  using namespace harness;
  const FlushedSubnormals flushed;
  kernel_body = body;
  kernel_arguments = arguments;
  gridDim = {columns, rows, 1};
  blockDim = {threads, 1, 1};
  std::vector<char>(shared).swap(dynamic_shared);
  dice.seed(seed + 1);
  failure = nullptr;
  harness::atomics = 0;
  std::vector<Dim> blocks;
  for (unsigned y = 0; y < rows; ++y)
    for (unsigned x = 0; x < columns; ++x) blocks.push_back({x, y, 0});
  std::shuffle(blocks.begin(), blocks.end(), dice);
  for (size_t i = 0; i < blocks.size() && !failure; ++i) {
    blockIdx = blocks[i];
    barriers = 0;
    run_block();
    counts[1] = std::max(counts[1], barriers);
  }
  counts[0] = harness::atomics;
  return failure;
}

static inline void __syncthreads() {
  using namespace harness;
  at_barrier.push_back(current);
  if (at_barrier.size() == blockDim.x) runnable.swap(at_barrier), ++barriers;
  reschedule();
}

static inline void __syncwarp() { harness::exchange(0xFFFFFFFFu, 4, 0); }

static inline unsigned __ballot_sync(unsigned mask, int vote) {
  const harness::Bits* votes = harness::exchange(mask, 0, vote);
  unsigned lanes = 0;
  for (unsigned lane = 0; lane < 32; ++lane) lanes |= (unsigned)(votes[lane] != 0) << lane;
  return lanes;
}

static inline unsigned __match_any_sync(unsigned mask, harness::Bits value) {
  const harness::Bits* values = harness::exchange(mask, 1, value);
  unsigned lanes = 0;
  for (unsigned lane = 0; lane < 32; ++lane) lanes |= (unsigned)(values[lane] == value) << lane;
  return lanes;
}

template <class T>
static T __shfl_sync(unsigned mask, T value, int lane) {
  return harness::from_bits<T>(harness::exchange(mask, 2, value)[lane & 31]);
}

template <class T>
static T __shfl_up_sync(unsigned mask, T value, unsigned distance) {
  const harness::Bits* values = harness::exchange(mask, 3, value);
  const unsigned lane = threadIdx.x % 32;
  return lane < distance ? value : harness::from_bits<T>(values[lane - distance]);
}

template <class T>
static T atomicAdd(T* target, T amount) {
  harness::before_atomic();
  return std::exchange(*target, *target + amount);
}

template <class T>
static T atomicMin(T* target, T value) {
  harness::before_atomic();
  return std::exchange(*target, T(std::min(*target, value)));
}

template <class T>
static T atomicExch(T* target, T value) {
  harness::before_atomic();
  return std::exchange(*target, value);
}

static inline unsigned atomicInc(unsigned* target, unsigned last) {
  harness::before_atomic();
  return std::exchange(*target, *target >= last ? 0 : *target + 1);
}

static inline void __threadfence() {}  // Blocks run one after another.

static inline int __popc(unsigned x) { return __builtin_popcount(x); }
static inline int __clz(int x) { return __builtin_clz(x); }
static inline int __ffs(int x) { return __builtin_ffs(x); }
static inline float __fsqrt_rn(float x) { return sqrtf(x); }
static inline float __uint_as_float(unsigned x) { return harness::from_bits<float>(x); }
static inline unsigned __float_as_uint(float x) {
  unsigned bits;
  memcpy(&bits, &x, 4);
  return bits;
}
