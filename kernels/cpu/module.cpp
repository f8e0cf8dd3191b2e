// The Python extension. Shapes are the caller's duty: stefan_gpu/_backends/cpu.py.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <complex>

#include "large_march.h"
#include "network_march.h"

namespace nb = nanobind;

namespace {

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T>
using Matrix = nb::ndarray<T, nb::ndim<2>, nb::device::cpu>;
// Transforms, whose rows are contiguous but may have gaps between them.
typedef Matrix<std::complex<float>> Rows;
typedef Array<const u32> Counts;
typedef Array<const float> Floats;
typedef std::array<u32, 3> SpanTuple;
typedef nb::call_guard<nb::gil_scoped_release> WithoutGil;

// An absent array comes as an empty one, since nanobind's releases differ about None.
template <class T>
T* data_or_null(const Array<T>& array) {
  return array.size() ? array.data() : nullptr;
}

Span span_of(const SpanTuple& span) { return {span[0], span[1], span[2]}; }
u32 width_of(const Counts& windows) { return (u32)(windows.shape(1) - 3) / 4; }
Window lone_window(const Counts& windows) { return read_window(windows.data(), width_of(windows), 0); }

template <class Struct>
Struct unpacked(const nb::bytes& packed) {
  if (packed.size() != sizeof(Struct)) throw nb::value_error("stale extension: reinstall stefan-gpu");
  Struct value;
  memcpy(&value, packed.c_str(), sizeof value);
  return value;
}

// Fastest first.
std::vector<const Loops*> usable_loops() {
  std::vector<const Loops*> usable;
#if defined(SG_X86)
  if (__builtin_cpu_supports("avx512f")) usable.push_back(&AVX512_LOOPS);
  if (__builtin_cpu_supports("avx2")) usable.push_back(&AVX2_LOOPS);
#endif
  usable.push_back(&PORTABLE_LOOPS);
  return usable;
}

const Loops& loops_named(const std::string& name) {
  for (const Loops* loops : usable_loops())
    if (name == loops->name) return *loops;
  throw nb::value_error("this processor lacks that instruction set");
}

void check_interrupt() {
  nb::gil_scoped_acquire gil;
  if (PyErr_CheckSignals() != 0) throw nb::python_error();
  nb::module_::import_("stefan_gpu._base.progress").attr("checkpoint")();
}

// Now and then tells a Python function the share of the work that is done, if that has grown.
class Reporter {
 public:
  explicit Reporter(nb::handle meter) : meter_(meter) {}

  void operator()(double share) {
    if (share <= reported_ || !pace_.is_due()) return;
    nb::gil_scoped_acquire gil;
    meter_(reported_ = share);
  }

 private:
  nb::handle meter_;
  Pace pace_;
  double reported_ = 0.0;
};

template <class Real>
void scan(System& system, u32 worker, Counts windows, u32 first, Array<const Real> paths,
          Floats floors, Floats ceilings) {
  system.scan(worker, lone_window(windows), first, (u32)paths.shape(0), paths.data(), floors.data(),
              ceilings.data());
}

// The law's cells and guides, its total, and where its guides start with how many fit in a unit.
typedef std::tuple<Array<const u8>, Counts, double, double, double> Law;

Integration integration(System& system, const Law& law, Array<const double>& shifts, Array<uint64_t>& out) {
  const auto& [cells, guides, total, low, scale] = law;
  const u32 size = (u32)(cells.size() / sizeof(Cell));
  return system.integration({(const Cell*)cells.data(), guides.data(), size, (u32)guides.size() - 2, total, low, scale},
                            shifts.data(), (u64*)out.data());
}

template <class Real>
void integrate(System& system, const Law& law, Array<const Real> paths, Array<const double> shifts,
               Array<uint64_t> out) {
  integrate_held(integration(system, law, shifts, out), paths.data(), paths.shape(1));
}

void spectrum(const System& system, u32 first_pair, Array<const float> weights, Rows rows) {
  const u32 quarter = (u32)rows.shape(1) / 4;
  std::unique_ptr<float[]> scratch(new float[8 * (size_t)(quarter + PADDING)]);
  for (u32 row = 0; row < rows.shape(0); ++row)
    system.loops().spectrum(system.params(), 0, first_pair + row, weights.data(), quarter,
                            scratch.get(), (Complex*)&rows(row, 0));
}

// Every stride-th running sum of each row's real and imaginary parts. They are kept in
// float64, since a million like increments lose three digits in float32.
void accumulate(Rows rows, size_t stride, Array<float> paths) {
  const size_t points = paths.shape(1);
  for (size_t row = 0; row < rows.shape(0); ++row) {
    const Complex* noise = (const Complex*)&rows(row, 0);
    float *first = paths.data() + 2 * row * points, *second = first + points;
    double a = 0.0, b = 0.0;
    first[0] = second[0] = 0.0f;
    for (size_t k = 1; k < points; ++k) {
      for (size_t skipped = 1; skipped < stride; ++skipped, ++noise) {
        a += noise->real;
        b += noise->imaginary;
      }
      first[k] = (float)(a += noise->real);
      second[k] = (float)(b += noise++->imaginary);
    }
  }
}

// `meter` is a Python function that hears the share of the work that is done.
void networks(nb::bytes packed_params, nb::bytes packed_network, const std::string& instruction_set,
              u32 threads, u32 shards, Array<int> steps, Array<float> values, nb::callable meter) {
  const Params params = unpacked<Params>(packed_params);
  const Network network = unpacked<Network>(packed_network);
  const Loops& loops = loops_named(instruction_set);
  const Failures failures = {(u32*)steps.data(), values.data()};
  nb::gil_scoped_release unlocked;
  solve_networks(params, loops, network, (u32)steps.shape(0), threads, shards, failures, check_interrupt,
                 Reporter(meter));
}

// Returns the first step that is left unresolved.
u32 march_large(System& system, Array<int64_t> hits, nb::callable meter) {
  nb::gil_scoped_release unlocked;
  return LargeMarch(system, (long long*)hits.data(), Reporter(meter)).run();
}

// Refines `count` paths, a cache-sized list at a time, for the benchmark.
void repeat_refine(const System& system, u64 count) {
  auto block = std::make_unique<Block>();
  auto& v = block->value;
  List list = {block->ids, nullptr, {v[0], v[1], v[2], v[3], v[4]}, BLOCK};
  const Span span = {4, 0, system.params().steps};
  for (u64 done = 0; done < count; done += BLOCK)
    system.loops().refine(system.params(), 0, span, quarters(system.params(), span), 0, span.end,
                          list);
}

}  // namespace

NB_MODULE(_native, module) {
  module.attr("PADDING") = (u32)PADDING;
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Loops* loops : usable_loops()) names.push_back(loops->name);
    return names;
  });
  module.def("philox", [](const std::string& loops, std::array<u32, 4> counter,
                          std::array<u32, 2> key, u32 count) {
    std::array<u32, 4> sum;
    loops_named(loops).bare_philox(counter.data(), key.data(), count, sum.data());
    return sum;
  });
  module.def("normals", [](const std::string& loops, Counts words, Array<float> to) {
    loops_named(loops).normals(words.data(), (u32)words.size() - PADDING, to.data());
  });
  module.def("accumulate", &accumulate, WithoutGil());
  module.def("solve_networks", &networks);

  nb::class_<System>(module, "System")
      .def("__init__",
           [](System* self, nb::bytes params, const std::string& loops, Array<float> start,
              Array<float> end, Array<const double> given, Array<u8> gone, Array<int> step,
              Array<u32> profiles, u32 threads, size_t bytes) {
             const Particles particles = {start.data(), end.data(), data_or_null(given), gone.data(),
                                          data_or_null(step), profiles.data()};
             new (self) System(unpacked<Params>(params), loops_named(loops), particles, (u32)gone.shape(0),
                               threads, bytes, check_interrupt);
           })
      .def("draw", [](System& self) { self.draw(nullptr); }, WithoutGil())
      .def("draw",
           [](System& self, Counts knots, Array<const float> base, Array<const float> slope,
              Counts guide) {
             const Quantiles table = {knots.data(), base.data(), slope.data(), guide.data()};
             self.draw(&table);
           }, WithoutGil())
      .def("refine",
           [](System& self, int from, u32 child, SpanTuple span, u32 level, SpanTuple target,
              Floats ceilings) {
             self.refine({from, child, span_of(span)}, level, span_of(target), ceilings.data());
           }, WithoutGil())
      .def("release", &System::release)
      .def("resolve_start",
           [](System& self, Counts windows, Array<u32> outcome) {
             self.resolve_start(windows.data(), outcome.data());
           }, WithoutGil())
      .def("sweep",
           [](System& self, int from, u32 child, SpanTuple span, Counts windows, Array<u32> outcome) {
             self.sweep({from, child, span_of(span)}, windows.data(), width_of(windows),
                        outcome.data());
           }, WithoutGil())
      .def("march_small", [](System& self, Array<int64_t> hits) { self.march((long long*)hits.data()); }, WithoutGil())
      .def("march_large", &march_large)
      .def("trace_lone", [](System& self, Array<float> out) { self.trace_lone(out.data()); }, WithoutGil())
      .def("trace",
           [](System& self, Counts steps, u32 first, Matrix<float> out) {
             self.trace(first, (u32)out.shape(0), steps.data(), (u32)steps.size(),
                        {out.data(), (size_t)out.stride(0), (size_t)out.stride(1)});
           }, WithoutGil())
      .def("bisect",
           [](System& self, nb::bytes packed, Floats factor, Floats limits, Floats tops,
              Counts windows, Array<u32> outcome, nb::callable meter) {
             const Filters filters = unpacked<Filters>(packed);
             nb::gil_scoped_release unlocked;
             self.bisect(filters, factor.data(), limits.data(), tops.data(), windows.data(),
                         width_of(windows), outcome.data(), Reporter(meter));
           })
      .def("trace_bisected",
           [](System& self, nb::bytes packed, Floats factor, Floats limits, Counts columns, u32 first,
              Array<float> out) {
             const Filters filters = unpacked<Filters>(packed);
             nb::gil_scoped_release unlocked;
             self.trace_bisected(filters, factor.data(), limits.data(), columns.data(), first,
                                 (u32)out.shape(0), out.shape(1), out.data());
           })
      .def("integrate", &integrate<float>, WithoutGil())
      .def("integrate", &integrate<double>, WithoutGil())
      .def("integrate_bridges",
           [](System& self, const Law& law, Array<const double> shifts, Array<uint64_t> out) {
             integrate_bridges(integration(self, law, shifts, out), self.ends());
           }, WithoutGil())
      .def("integrate_bisected",
           [](System& self, const Law& law, nb::bytes packed, Floats factor, bool side_by_side,
              Array<const double> shifts, Array<uint64_t> out) {
             const Filters filters = unpacked<Filters>(packed);
             nb::gil_scoped_release unlocked;
             integrate_bisected(integration(self, law, shifts, out), filters, factor.data(), side_by_side);
           })
      .def("midpoints", &System::midpoints)
      .def("sharing",
           [](System& self) { return std::make_tuple(self.sharing().seconds, self.sharing().seconds_by_task); })
      .def("spectrum", &spectrum, WithoutGil())
      .def("open_buckets", &System::open_buckets)
      .def("scan", &scan<float>, WithoutGil())
      .def("scan", &scan<double>, WithoutGil())
      .def("resolve_buckets",
           [](System& self, Counts windows, Array<u32> outcome) {
             self.resolve_buckets(lone_window(windows), outcome.data());
           }, WithoutGil())
      .def("drop_buckets", &System::drop_buckets)
      .def("repeat_refine", &repeat_refine, WithoutGil());
}
