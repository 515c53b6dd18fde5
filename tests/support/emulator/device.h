// As much of CUDA C++ as the fused kernels use, for g++. The threads are run by device.cpp.

#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>

#define __device__
#define __global__
#define __shared__
#define __launch_bounds__(threads, blocks)

using std::fabs, std::isfinite, std::isnan, std::sqrt;

struct Index {
    unsigned x, y;
};
extern Index threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

enum Meeting { SYNC_WARP, SHUFFLE, VOTE, SYNC_BLOCK, VOTE_BLOCK };

// Wait for the other threads of the block, or for the warp's `lanes`, and exchange values.
std::uint64_t meet(Meeting kind, unsigned lanes = 0, std::uint64_t value = 0, int distance = 0);

// Whether the barrier of this number is to be kept, in a build whose barriers are numbered.
bool keeps(int barrier);

// The number of times that threads have met in this launch, which stands in for a clock.
long long ticks();

// Call a kernel, on arguments as cuLaunchKernel takes them. Their copying is no access of its own.
template <class... T, std::size_t... i>
[[gnu::no_sanitize_thread]] void call(void (*kernel)(T...), void** arguments, std::index_sequence<i...>) {
    kernel(*static_cast<T*>(arguments[i])...);
}

template <class... T>
void call(void (*kernel)(T...), void** arguments) {
    call(kernel, arguments, std::index_sequence_for<T...>());
}

template <class To, class From>
To same_bits(From from) {
    To to{};
    std::memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
    return to;
}

}  // namespace emulator

inline float __int_as_float(int bits) { return emulator::same_bits<float>(bits); }
inline long long clock64() { return emulator::ticks(); }

// Fibers take turns only where they meet, so this is atomic. It is never part of a race.
[[gnu::no_sanitize_thread, gnu::noipa]] inline int atomicAdd(int* at, int x) { return (*at += x) - x; }

inline void __syncthreads() { emulator::meet(emulator::SYNC_BLOCK); }
inline int __syncthreads_or(int x) { return emulator::meet(emulator::VOTE_BLOCK, 0, x != 0); }
inline void __syncwarp(unsigned lanes) { emulator::meet(emulator::SYNC_WARP, lanes); }
inline int __any_sync(unsigned lanes, int x) { return emulator::meet(emulator::VOTE, lanes, x != 0); }

template <class T>
T __shfl_xor_sync(unsigned lanes, T x, int distance) {
    using namespace emulator;
    return same_bits<T>(meet(SHUFFLE, lanes, same_bits<std::uint64_t>(x), distance));
}
