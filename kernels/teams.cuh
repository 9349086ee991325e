// What every kernel shares: types, and the two teams of threads that can work on one trace.
//
// A team is a warp, for short traces, or a block, for long ones. Code that is written against a team
// must be reached by all of its threads. Reductions add in a fixed order and give every thread the
// same result, so nothing depends on the grid or on timing.
//
// A kernel of traces comes in up to three kinds: `by_warp` and `by_block` for float64, and `coarse` for
// the long float32 traces of `backends/coarse.py`, each of which gets a block.

typedef long long i64;
typedef unsigned long long u64;

constexpr int WARP = 32;
constexpr int BLOCK = 256;  // the launcher's block size
constexpr int WARPS = BLOCK / WARP;
constexpr unsigned ALL_LANES = 0xffffffffu;

// Asking for only two resident blocks allows 128 registers. Left to itself, ptxas spills to fit more blocks.
#define KERNEL extern "C" __global__ __launch_bounds__(BLOCK, 2) void
#define DEVICE __device__ __forceinline__

// NVRTC has no math.h.
DEVICE double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
DEVICE double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }
template <class Real> DEVICE bool is_value(Real x) { return x == x; }

// Whatever is not a positive, normal float32 is missing.
DEVICE bool is_intensity(float x) { return x >= 1.17549435e-38f && x <= 3.40282347e+38f; }

struct Sum {
  template <class T> DEVICE T operator()(T a, T b) const { return a + b; }
};
struct Least {
  template <class T> DEVICE T operator()(T a, T b) const { return b < a ? b : a; }
};
struct Most {
  template <class T> DEVICE T operator()(T a, T b) const { return b > a ? b : a; }
};

DEVICE i64 grid_thread() { return (i64)blockIdx.x * BLOCK + threadIdx.x; }
DEVICE i64 grid_threads() { return (i64)gridDim.x * BLOCK; }

// The range that holds an item, among ranges that lie end to end from these starts.
DEVICE i64 range_of(i64 item, const i64* starts, i64 n_ranges) {
  i64 range = 0;
  for (i64 end = n_ranges; end - range > 1;) {
    const i64 middle = (range + end) / 2;
    if (starts[middle] <= item) range = middle;
    else end = middle;
  }
  return range;
}

struct Warp {
  static constexpr int SIZE = WARP;
  static constexpr int PER_BLOCK = WARPS;

  static DEVICE int rank() { return threadIdx.x % WARP; }
  static DEVICE int in_block() { return threadIdx.x / WARP; }
  static DEVICE i64 in_grid() { return grid_thread() / WARP; }
  static DEVICE i64 per_grid() { return grid_threads() / WARP; }
  static DEVICE void sync() { __syncwarp(ALL_LANES); }

  template <class T, class Op> static DEVICE T reduce(T value, Op op) {
#pragma unroll
    for (int distance = WARP / 2; distance; distance /= 2) {
      value = op(value, __shfl_xor_sync(ALL_LANES, value, distance));
    }
    return value;
  }

  // The sum over the threads of lower rank.
  static DEVICE unsigned sum_before(unsigned own) {
    unsigned sum = own;
#pragma unroll
    for (int distance = 1; distance < WARP; distance *= 2) {
      const unsigned lower = __shfl_up_sync(ALL_LANES, sum, distance);
      if (rank() >= distance) sum += lower;
    }
    return sum - own;
  }
};

struct Block {
  static constexpr int SIZE = BLOCK;
  static constexpr int PER_BLOCK = 1;

  static DEVICE int rank() { return threadIdx.x; }
  static DEVICE int in_block() { return 0; }
  static DEVICE i64 in_grid() { return blockIdx.x; }
  static DEVICE i64 per_grid() { return gridDim.x; }
  static DEVICE void sync() { __syncthreads(); }

  template <class T, class Op> static DEVICE T reduce(T value, Op op) {
    __shared__ T partial[WARPS];
    value = Warp::reduce(value, op);
    if (Warp::rank() == 0) partial[Warp::in_block()] = value;
    __syncthreads();
    value = partial[0];
#pragma unroll
    for (int warp = 1; warp < WARPS; ++warp) value = op(value, partial[warp]);
    __syncthreads();  // before the next call writes `partial`
    return value;
  }

  static DEVICE unsigned sum_before(unsigned own) {
    __shared__ unsigned totals[WARPS];
    unsigned sum = Warp::sum_before(own);
    if (Warp::rank() == WARP - 1) totals[Warp::in_block()] = sum + own;
    __syncthreads();
    for (int warp = 0; warp < Warp::in_block(); ++warp) sum += totals[warp];
    __syncthreads();
    return sum;
  }
};
