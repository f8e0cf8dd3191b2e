cmake_minimum_required(VERSION 3.18...3.31)
project(stefan_gpu LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 COMPONENTS Interpreter Development.Module REQUIRED)
# The nanobind of the Python that builds, and no other that the machine may have.
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_DIR OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED PATHS "${nanobind_DIR}" NO_DEFAULT_PATH)
find_package(Threads REQUIRED)

# Every backend must round alike, so a * b + c is never fused.
if(MSVC)
  set(EXACT /fp:precise)
else()
  set(EXACT -O3 -ffp-contract=off -fno-fast-math -fno-math-errno -Wall -Wextra -Wno-psabi)
endif()

nanobind_add_module(_native NOMINSIZE kernels/cpu/module.cpp)
target_compile_options(_native PRIVATE ${EXACT})
target_link_libraries(_native PRIVATE Threads::Threads)

function(add_loops name)
  add_library(${name} OBJECT kernels/cpu/loops.cpp)
  target_compile_options(${name} PRIVATE ${EXACT} ${ARGN})
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_loops(portable)

# Asks the compiler for its target, which need not be the machine that it runs on.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #if !defined(__x86_64__) || defined(_MSC_VER)
  #error
  #endif
  int main() { return __builtin_cpu_supports(\"avx512f\"); }" HAS_X86_DISPATCH)
if(HAS_X86_DISPATCH)
  add_loops(avx2 -DSG_AVX2 -mavx2 -mpopcnt)
  add_loops(avx512 -DSG_AVX512 -mavx512f -mpopcnt
            $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized -Wno-uninitialized>)  # GCC 12 warns in its own headers
  target_compile_definitions(_native PRIVATE SG_X86)
endif()

install(TARGETS _native LIBRARY DESTINATION stefan_gpu)
