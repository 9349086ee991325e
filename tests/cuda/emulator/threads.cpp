// CUDA's threads on the CPU.
//
// Every CUDA thread has a stack of its own and runs until it must wait for others. They are fibers, because
// a warp shuffle between 32 system threads costs a thousand times as much. Blocks are shared out among
// system threads, which stand for multiprocessors.
//
// This file is built without instrumentation, and tells the sanitizers what a GPU guarantees: ThreadSanitizer
// sees each fiber as a thread, ordered against the others by barriers and nothing else.
#include "threads.h"

#include <ucontext.h>

#include <barrier>
#include <cstdio>
#include <cstdlib>
#include <thread>

#ifdef FOR_THREAD
#include <sanitizer/tsan_interface.h>
#define IF_THREAD(...) __VA_ARGS__
#else
#define IF_THREAD(...)
#endif
#ifdef FOR_ADDRESS
#include <sanitizer/common_interface_defs.h>
#define IF_ADDRESS(...) __VA_ARGS__
constexpr unsigned MULTIPROCESSORS = 1;
#else
#define IF_ADDRESS(...)
constexpr unsigned MULTIPROCESSORS = 2;
#endif

namespace emulator {
namespace {

constexpr unsigned WARP = 32, MAX_THREADS = 256, STACK_BYTES = 1 << 17;

struct Fiber {
  void* resume[5];
  bool started, done;
  const unsigned* awaited;  // a meeting's round, and its value on arrival
  unsigned awaited_round;
  const void* stack;
  size_t stack_bytes;
  void* sanitizer;
};

struct Meeting {
  unsigned arrived, round;
  const void* place;  // the operation that the first to arrive is in
  char order[2];      // addresses for ThreadSanitizer; two, so that a round cannot leak into the last
  unsigned long long lanes[2][WARP];
};

struct Multiprocessor {
  Fiber scheduler, fibers[MAX_THREADS];
  Meeting block, warps[MAX_THREADS / WARP];
  unsigned current, block_index;
  unsigned first, lane;  // the warp that has its turn, and how far the pass over its lanes has come
  bool backwards;
  char begun, ended;
};

struct { Entry kernel; void** arguments; unsigned n_blocks, n_threads; } job;
thread_local Multiprocessor* own;

[[noreturn]] void fail(const char* message) {
  std::fprintf(stderr, "emulator: %s\n", message);
  std::_Exit(70);
}

[[noreturn]] __attribute__((noinline)) void jump(Fiber& to) { __builtin_longjmp(to.resume, 1); }

void run_fiber();

__attribute__((noinline)) void enter(Fiber& to) {
  if (to.started) jump(to);
  static thread_local ucontext_t context;
  to.started = true;
  context.uc_stack.ss_sp = const_cast<void*>(to.stack), context.uc_stack.ss_size = to.stack_bytes;
  stack_t stack = context.uc_stack;
  getcontext(&context);
  context.uc_stack = stack, context.uc_link = nullptr;
  makecontext(&context, run_fiber, 0);
  setcontext(&context);
}

__attribute__((noinline)) void switch_fiber(Fiber& from, Fiber& to) {
  IF_ADDRESS(void* fake_stack; __sanitizer_start_switch_fiber(&fake_stack, to.stack, to.stack_bytes));
  if (!__builtin_setjmp(from.resume)) {
    IF_THREAD(__tsan_switch_to_fiber(to.sanitizer, __tsan_switch_to_fiber_no_sync));
    enter(to);
  }
  IF_ADDRESS(__sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr));
}

void run_fiber() {
  IF_ADDRESS(__sanitizer_finish_switch_fiber(nullptr, &own->scheduler.stack, &own->scheduler.stack_bytes));
  Fiber& self = own->fibers[own->current];
  while (true) {
    IF_THREAD(__tsan_acquire(&own->begun));
    job.kernel(job.arguments);
    IF_THREAD(__tsan_release(&own->ended));
    self.done = true;
    switch_fiber(self, own->scheduler);
  }
}

unsigned thread_of(unsigned lane) { return own->first + (own->backwards ? WARP - 1 - lane : lane); }

bool can_run(const Fiber& fiber) { return !fiber.done && !(fiber.awaited && *fiber.awaited == fiber.awaited_round); }

Fiber& give_turn(unsigned lane) {
  Fiber& fiber = own->fibers[own->current = thread_of(own->lane = lane)];
  fiber.awaited = nullptr;
  return fiber;
}

// Whom the scheduler would run next in this pass. Going there directly keeps the processor's return predictions right.
Fiber& successor() {
  for (unsigned lane = own->lane + 1; lane < WARP; ++lane) {
    const Fiber& fiber = own->fibers[thread_of(lane)];
    if (can_run(fiber)) return fiber.started ? give_turn(lane) : own->scheduler;
  }
  return own->scheduler;
}

// Wait until `size` threads have come. Returns which of the two buffers this round uses.
unsigned meet(Meeting& meeting, unsigned size, const void* place, [[maybe_unused]] bool orders_memory) {
  Fiber& self = own->fibers[own->current];
  const unsigned round = meeting.round;
  if (meeting.arrived == 0) meeting.place = place;
  if (meeting.place != place) fail("the lanes of a warp are in different operations");
  IF_THREAD(if (orders_memory) __tsan_release(&meeting.order[round % 2]));
  if (++meeting.arrived == size) meeting.arrived = 0, ++meeting.round;
  self.awaited = &meeting.round, self.awaited_round = round;
  switch_fiber(self, successor());
  IF_THREAD(if (orders_memory) __tsan_acquire(&meeting.order[round % 2]));
  return round % 2;
}

Meeting& own_warp(unsigned mask) {
  if (mask != 0xffffffffu) fail("only whole warps are emulated");
  return own->warps[own->current / WARP];
}

const unsigned long long* exchange(unsigned mask, unsigned long long value, const void* place) {
  Meeting& warp = own_warp(mask);
  warp.lanes[warp.round % 2][own->current % WARP] = value;
  return warp.lanes[meet(warp, WARP, place, false)];
}

// One warp runs as far as it can, so warps drift apart. The order turns, so no thread is always first.
bool advance_warp(unsigned first, bool backwards) {
  bool moved = false;
  for (bool moving = true; moving; backwards = !backwards) {
    moving = false;
    own->first = first, own->backwards = backwards;
    for (own->lane = 0; own->lane < WARP; ++own->lane) {
      if (!can_run(own->fibers[thread_of(own->lane)])) continue;
      switch_fiber(own->scheduler, give_turn(own->lane));
      moved = moving = true;
    }
  }
  return moved;
}

void run_block() {
  for (unsigned thread = 0; thread < job.n_threads; ++thread) own->fibers[thread].done = false;
  IF_THREAD(__tsan_release(&own->begun));
  for (bool moving = true, backwards = own->block_index % 2; moving; backwards = !backwards) {
    moving = false;
    for (unsigned first = 0; first < job.n_threads; first += WARP) {
      moving |= advance_warp(backwards ? job.n_threads - WARP - first : first, backwards);
    }
  }
  for (unsigned thread = 0; thread < job.n_threads; ++thread) {
    if (!own->fibers[thread].done) fail("a barrier or shuffle is not reached by all of its threads");
  }
  IF_THREAD(__tsan_acquire(&own->ended));
}

std::barrier<> starting(MULTIPROCESSORS + 1), finishing(MULTIPROCESSORS + 1);
char launched, completed;

void run_multiprocessor(unsigned number) {
  own = new Multiprocessor();
  own->scheduler.started = true;
  IF_THREAD(own->scheduler.sanitizer = __tsan_get_current_fiber());
  for (Fiber& fiber : own->fibers) {
    // Stacks of one size would all have their tops in the same few sets of the cache.
    fiber.stack = std::malloc(fiber.stack_bytes = STACK_BYTES + (&fiber - own->fibers) % WARP * 384);
    IF_THREAD(fiber.sanitizer = __tsan_create_fiber(0));
  }
  while (true) {
    starting.arrive_and_wait();
    IF_THREAD(__tsan_acquire(&launched));
    for (own->block_index = number; own->block_index < job.n_blocks; own->block_index += MULTIPROCESSORS) run_block();
    IF_THREAD(__tsan_release(&completed));
    finishing.arrive_and_wait();
  }
}

}  // namespace

void launch(Entry kernel, void** arguments, unsigned n_blocks, unsigned n_threads) {
  if (!n_blocks || !n_threads || n_threads > MAX_THREADS || n_threads % WARP) fail("invalid launch geometry");
  static bool running = false;
  for (unsigned number = 0; !running && number < MULTIPROCESSORS; ++number) std::thread(run_multiprocessor, number).detach();
  running = true;
  job = {kernel, arguments, n_blocks, n_threads};
  IF_THREAD(__tsan_release(&launched));
  starting.arrive_and_wait();
  finishing.arrive_and_wait();
  IF_THREAD(__tsan_acquire(&completed));
}

unsigned thread_index() { return own->current; }
unsigned block_index() { return own->block_index; }
unsigned grid_size() { return job.n_blocks; }

void sync_block() { meet(own->block, job.n_threads, "sync", true); }
void sync_warp(unsigned mask) { meet(own_warp(mask), WARP, "sync", true); }

unsigned long long shuffle(unsigned mask, unsigned long long value, int lane) { return exchange(mask, value, "shuffle")[lane]; }

unsigned ballot(unsigned mask, bool predicate) {
  const unsigned long long* votes = exchange(mask, predicate, "ballot");
  unsigned result = 0;
  for (unsigned lane = 0; lane < WARP; ++lane) result |= unsigned(votes[lane]) << lane;
  return result;
}

}  // namespace emulator
