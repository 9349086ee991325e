// What NVRTC gives a kernel, for g++. The kernel sources are included after this, unmodified.
#include <cstring>

#include "threads.h"

// Inline, so that a kernel without an entry point is not compiled.
#define __global__ inline
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
// Each multiprocessor is a system thread that runs one block at a time. AddressSanitizer does not guard
// thread-local arrays, so under it there is a single multiprocessor.
#ifdef __SANITIZE_ADDRESS__
#define __shared__ static
#else
#define __shared__ static thread_local
#endif

struct Index { unsigned x; };
#define threadIdx (Index{emulator::thread_index()})
#define blockIdx (Index{emulator::block_index()})
#define gridDim (Index{emulator::grid_size()})

inline void __syncthreads() { emulator::sync_block(); }
inline void __syncwarp(unsigned mask) { emulator::sync_warp(mask); }

template <class T> T __shfl_sync(unsigned mask, T value, int lane) {
  static_assert(sizeof(T) == 4 || sizeof(T) == 8, "CUDA shuffles 32 or 64 bits");
  unsigned long long bits = 0;
  std::memcpy(&bits, &value, sizeof(T));
  bits = emulator::shuffle(mask, bits, lane & 31);
  std::memcpy(&value, &bits, sizeof(T));
  return value;
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits) {
  return __shfl_sync(mask, value, (threadIdx.x % 32) ^ bits);
}
template <class T> T __shfl_up_sync(unsigned mask, T value, unsigned distance) {
  const unsigned lane = threadIdx.x % 32;
  return __shfl_sync(mask, value, lane < distance ? lane : lane - distance);
}
inline unsigned __ballot_sync(unsigned mask, int predicate) { return emulator::ballot(mask, predicate); }

// Only for integers: a floating-point atomic does not compile.
inline unsigned atomicAdd(unsigned* address, unsigned value) {
  return __atomic_fetch_add(address, value, __ATOMIC_RELAXED);
}

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double log2(double x) { return __builtin_log2(x); }
inline double exp2(double x) { return __builtin_exp2(x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline double sqrt(double x) { return __builtin_sqrt(x); }
inline float sqrtf(float x) { return __builtin_sqrtf(x); }
inline float log2f(float x) { return __builtin_log2f(x); }
inline float exp2f(float x) { return __builtin_exp2f(x); }
inline float rintf(float x) { return __builtin_rintf(x); }
