// Runs a grid one block at a time, with a fiber for each CUDA thread.
// A warp runs on until it reaches a barrier, so a missing barrier changes the result.
#include <setjmp.h>
#include <ucontext.h>

#include <string>

#include "runtime.h"

namespace executor {
namespace {

constexpr int WARP = 32, MOST_THREADS = 1024;
constexpr size_t STACK_BYTES = (32 << 10) + 320;  // At a power of two, all stacks would share cache sets.

enum class Waiting { FOR_SHUFFLE, FOR_BARRIER, FOR_NEXT_BLOCK };

struct Fiber {
  jmp_buf resume;
  char* stack = nullptr;
  bool started = false;
  Waiting waiting;
  int line;
  uint64_t offered, published;  // A shuffle reads what the whole warp published before any lane moved on.
};

Fiber fibers[MOST_THREADS];
jmp_buf scheduler;
int current;
Index grid, block;
void (*kernel)(const uint64_t*);
const uint64_t* arguments;
std::string failure;

// _setjmp is used for switching because swapcontext makes a system call each time.
void wait(Waiting reason, int line) {
  fibers[current].waiting = reason;
  fibers[current].line = line;
  if (!_setjmp(fibers[current].resume)) _longjmp(scheduler, 1);
}

void fiber_main() {
  for (;;) {
    kernel(arguments);
    wait(Waiting::FOR_NEXT_BLOCK, 0);
  }
}

void run_thread(int thread) {
  Fiber& fiber = fibers[current = thread];
  if (!fiber.stack) fiber.stack = new char[STACK_BYTES];
  checker::enter_thread(thread, fiber.stack, STACK_BYTES);
  if (!_setjmp(scheduler)) {
    if (fiber.started) _longjmp(fiber.resume, 1);
    fiber.started = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = fiber.stack;
    context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, fiber_main, 0);
    setcontext(&context);
  }
  checker::leave_thread();
}

// Schedule 0 runs forwards, 1 backwards, and any other in a scrambled order.
unsigned scheduled(unsigned position, unsigned count, unsigned schedule) {
  if (schedule < 2) return schedule ? count - 1 - position : position;
  return (position * 1000003ull + schedule * 7919ull) % count;
}

bool wait_together(int first, int count, const char* what) {
  for (int thread = first; thread < first + count; ++thread)
    if (fibers[thread].waiting != fibers[first].waiting || fibers[thread].line != fibers[first].line) {
      failure = std::string("divergent ") + what + " at lines " + std::to_string(fibers[first].line) + " and " +
                std::to_string(fibers[thread].line);
      return false;
    }
  return true;
}

bool run_warp_to_barrier(int first, unsigned schedule) {
  for (;;) {
    bool shuffling = false;
    for (int lane = 0; lane < WARP; ++lane) {
      run_thread(first + scheduled(lane, WARP, schedule));
      if (!failure.empty()) return false;
      shuffling |= fibers[current].waiting == Waiting::FOR_SHUFFLE;
    }
    if (!shuffling) return true;
    if (!wait_together(first, WARP, "shuffle")) return false;
    for (int thread = first; thread < first + WARP; ++thread) fibers[thread].published = fibers[thread].offered;
  }
}

bool run_block(int threads, unsigned schedule) {
  checker::begin_block();
  for (;;) {
    for (int warp = 0; warp < threads / WARP; ++warp)
      if (!run_warp_to_barrier(WARP * scheduled(warp, threads / WARP, schedule), schedule)) return false;
    if (!wait_together(0, threads, "barrier")) return false;
    if (fibers[0].waiting == Waiting::FOR_NEXT_BLOCK) return true;
    checker::pass_barrier();
  }
}

}  // namespace

Index thread_index() { return {unsigned(current), 0}; }
Index block_index() { return block; }
Index grid_size() { return grid; }
void barrier(int line) { wait(Waiting::FOR_BARRIER, line); }

uint64_t shuffle_bits(uint64_t bits, unsigned distance, int line) {
  fibers[current].offered = bits;
  wait(Waiting::FOR_SHUFFLE, line);
  return current % WARP + distance < WARP ? fibers[current + distance].published : bits;
}

void fail(const char* message) {
  failure = message;
  wait(Waiting::FOR_NEXT_BLOCK, 0);
}

// Returns null, or what went wrong.
extern "C" const char* launch(void (*body)(const uint64_t*), const uint64_t* words, unsigned across, unsigned down,
                              unsigned threads, unsigned schedule) {
  if (!across || !down || down > 65535 || !threads || threads % WARP || threads > MOST_THREADS)
    return "invalid launch configuration";
  kernel = body, arguments = words, grid = {across, down};
  failure.clear();
  for (unsigned position = 0; position < across * down; ++position) {
    const unsigned number = scheduled(position, across * down, schedule);
    block = {number % across, number / across};
    if (!run_block(threads, schedule)) {
      for (Fiber& fiber : fibers) fiber.started = false;  // They stopped in the middle of a kernel.
      return failure.c_str();
    }
  }
  return nullptr;
}

}  // namespace executor
