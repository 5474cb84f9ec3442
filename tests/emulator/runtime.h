// Stands in for csrc/cuda/runtime.cuh, so that the CUDA kernels' own source runs on the CPU.
//
// Each thread of a block is a fiber that runs until it must wait. So a missing barrier shows as a
// read of shared memory that still holds NaN, under at least one of the orders that
// SUBEIG_THREAD_ORDER selects: forward, reverse or shuffled.
#pragma once

#undef _FORTIFY_SOURCE // it forbids jumps between stacks
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <memory>
#include <numeric>
#include <random>
#include <stdexcept>
#include <string>
#include <vector>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#endif

#define SUBEIG_EMULATED
#define __global__
#define __device__
#define __launch_bounds__(...)
#define SUBEIG_SHARED(Type, name, count) Type *name = emulator::shared<Type>(__COUNTER__, count)

#define SUBEIG_SHARED_BY_LAUNCH(name) double *name = emulator::by_launch.get()

struct dim3 {
  unsigned x, y, z;
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};
inline dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

constexpr int kWarp = 32, kMostThreads = 1024, kStackBytes = 1 << 15, kSharedBytes = 48 << 10;

struct Barrier {
  int size = 0, arrived = 0, generation = 0;
};

struct Context {
  ucontext_t whole;
  jmp_buf jump;
  bool entered;
};

struct Fiber {
  Context context;
  std::unique_ptr<char[]> stack;
  const Barrier *barrier; // waited for, until it leaves `generation`
  int generation;
  bool done;
  double offered; // to a shuffle
};

inline Fiber fibers[kMostThreads];
inline Context scheduler;
inline Barrier block_barrier, warp_barriers[kMostThreads / kWarp];
inline std::vector<std::pair<int, std::shared_ptr<void>>> shared_arrays;
inline std::size_t shared_bytes;
inline std::unique_ptr<double[]> by_launch;
inline std::function<void()> kernel_call;

// AddressSanitizer must be told which stack is about to run. Without it, a jump spares the two
// system calls of `swapcontext`.
__attribute__((noinline)) inline void switch_to(Context &from, Context &to) {
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_start_switch_fiber(nullptr, to.whole.uc_stack.ss_sp, to.whole.uc_stack.ss_size);
  swapcontext(&from.whole, &to.whole);
  __sanitizer_finish_switch_fiber(nullptr, nullptr, nullptr);
#else
  from.entered = true;
  if (_setjmp(from.jump))
    return;
  if (to.entered)
    _longjmp(to.jump, 1);
  setcontext(&to.whole);
#endif
}

inline void fiber_main() {
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_finish_switch_fiber(nullptr,
                                  const_cast<const void **>(&scheduler.whole.uc_stack.ss_sp),
                                  &scheduler.whole.uc_stack.ss_size);
#endif
  for (;;) {
    kernel_call();
    fibers[threadIdx.x].done = true;
    switch_to(fibers[threadIdx.x].context, scheduler);
  }
}

inline void wait_at(Barrier &barrier) {
  Fiber &self = fibers[threadIdx.x];
  self.barrier = &barrier;
  self.generation = barrier.generation;
  if (++barrier.arrived == barrier.size) {
    barrier.arrived = 0;
    ++barrier.generation;
  }
  switch_to(self.context, scheduler);
}

template <class T> T *shared(int declaration, int count) {
  for (const auto &[declared, array] : shared_arrays)
    if (declared == declaration)
      return static_cast<T *>(array.get());
  T *array = new T[count];
  shared_arrays.emplace_back(declaration, std::shared_ptr<void>(array, std::default_delete<T[]>()));
  std::memset(array, 0xff, count * sizeof(T)); // NaN, or an index of -1
  shared_bytes += count * sizeof(T);
  return array;
}

inline std::vector<int> schedule(int count) {
  static std::mt19937 random(0);
  const char *setting = std::getenv("SUBEIG_THREAD_ORDER");
  const std::string order = setting ? setting : "forward";
  std::vector<int> turns(count);
  std::iota(turns.begin(), turns.end(), 0);
  if (order == "reverse")
    std::reverse(turns.begin(), turns.end());
  if (order == "shuffled")
    std::shuffle(turns.begin(), turns.end(), random);
  return turns;
}

inline void run_block(int threads) {
  shared_arrays.clear();
  shared_bytes = 0;
  block_barrier = {threads};
  std::fill(std::begin(warp_barriers), std::end(warp_barriers), Barrier{kWarp});
  for (int t = 0; t < threads; ++t) {
    Fiber &fiber = fibers[t];
    if (!fiber.stack || !fiber.done) { // one that finished is parked, and takes the next kernel
      fiber.stack.reset(new char[kStackBytes]);
      getcontext(&fiber.context.whole);
      fiber.context.whole.uc_stack = {fiber.stack.get(), 0, kStackBytes};
      makecontext(&fiber.context.whole, fiber_main, 0);
      fiber.context.entered = false;
    }
    fiber.barrier = nullptr;
    fiber.done = false;
  }
  for (int left = threads; left;) {
    bool moved = false;
    for (const int t : schedule(threads)) {
      Fiber &fiber = fibers[t];
      if (fiber.done || (fiber.barrier && fiber.barrier->generation == fiber.generation))
        continue;
      threadIdx = dim3(t, 0, 0);
      switch_to(scheduler, fiber.context);
      left -= fiber.done;
      moved = true;
    }
    if (!moved)
      throw std::runtime_error("some threads wait at a barrier that others never reach");
  }
  if (shared_bytes > kSharedBytes)
    throw std::runtime_error("too much shared memory");
}

} // namespace emulator

inline void __syncthreads() { emulator::wait_at(emulator::block_barrier); }

inline void __threadfence() {}

inline int atomicAdd(int *to, int value) { return (*to += value) - value; }

inline double rsqrt(double x) { return 1 / std::sqrt(x); }

using __half = _Float16;

template <class T> T __ldg(const T *p) { return *p; }

template <class T> T __shfl_xor_sync(unsigned, T value, int distance) {
  auto &barrier = emulator::warp_barriers[threadIdx.x / emulator::kWarp];
  emulator::fibers[threadIdx.x].offered = value;
  emulator::wait_at(barrier);
  const T received = T(emulator::fibers[threadIdx.x ^ distance].offered);
  emulator::wait_at(barrier);
  return received;
}

namespace subeig::cuda {

inline std::int64_t most_shared_bytes() { return 99 << 10; } // as on a consumer card

template <class... Parameters, class... Arguments>
void launch_sharing(void (*kernel)(Parameters...), dim3 grid, int threads, std::int64_t doubles,
                    std::uintptr_t, Arguments... arguments) {
  if (!grid.x || !grid.y || !grid.z || grid.y > 65535 || grid.z > 65535 ||
      threads > emulator::kMostThreads || threads % emulator::kWarp)
    throw std::runtime_error("invalid launch geometry");
  gridDim = grid, blockDim = threads;
  emulator::by_launch.reset(new double[doubles]);
  emulator::kernel_call = [=] { kernel(arguments...); };
  for (const unsigned b : emulator::schedule(grid.x * grid.y * grid.z)) {
    blockIdx = dim3(b % grid.x, b / grid.x % grid.y, b / grid.x / grid.y);
    std::fill_n(emulator::by_launch.get(), doubles, NAN);
    emulator::run_block(threads);
    if (std::int64_t(emulator::shared_bytes) + 8 * doubles > most_shared_bytes())
      throw std::runtime_error("too much shared memory");
  }
}

} // namespace subeig::cuda
