// Finds races and stray accesses. The kernels are compiled with -fsanitize=thread,bounds but not linked
// with the sanitizers' libraries, so the hooks at the end of this file receive every load and store.
#include <algorithm>
#include <cstdio>
#include <unordered_map>
#include <vector>

#include "runtime.h"

extern "C" char __bss_start, _end;  // __shared__ variables are statics, which lie between these.

namespace checker {
namespace {

constexpr size_t CELL_BYTES = 4;

struct Access { int block = -1, thread = -1; long time = 0; };
struct Cell { Access write, read, other_read; };  // The last reads are by two different threads.
struct Argument { char* start; size_t size; std::vector<Cell> cells; };

// One block's accesses reach another only through: fence, atomic; then there: atomic, fence.
struct Thread { long fenced = 0, barrier_before_fence = 0; bool did_atomic = false, acquired = false; };
struct Release { long by_block = 0; std::unordered_map<int, long> by_thread; };

std::vector<Argument> arguments;
std::vector<Release> releases;
std::vector<Thread> threads;
std::unordered_map<char*, Cell> shared;
bool watching;
int block, thread = -1;
long now, last_barrier;
char *stack_start, *stack_end;

void report(const char* fault) {
  static char message[160];
  snprintf(message, sizeof message, "%s in block %d, thread %d", fault, block, thread);
  executor::fail(message);
}

void require_ordered_after(const Access& earlier) {
  if (earlier.block < 0) return;
  if (earlier.block == block) {
    if (earlier.thread != thread && earlier.time > last_barrier) report("race within a block");
    return;
  }
  Release& release = releases[earlier.block];
  const bool released = earlier.time < std::max(release.by_block, release.by_thread[earlier.thread]);
  if (!released || !threads[thread].acquired) report("race between blocks");
}

void touch(Cell& cell, bool writing) {
  const Access mine{block, thread, ++now};
  require_ordered_after(cell.write);
  if (writing) {
    require_ordered_after(cell.read);
    require_ordered_after(cell.other_read);
    cell.write = mine;
    return;
  }
  if (cell.read.block != block || cell.read.thread != thread) cell.other_read = cell.read;
  cell.read = mine;
}

void access(void* pointer, size_t size, bool writing, bool is_atomic = false) {
  char* address = static_cast<char*>(pointer);
  if (thread < 0 || (address >= stack_start && address < stack_end)) return;
  for (Argument& argument : arguments)
    if (address >= argument.start && address + size <= argument.start + argument.size) {
      for (size_t offset = 0; offset < size && !is_atomic; offset += CELL_BYTES)
        touch(argument.cells[(address - argument.start + offset) / CELL_BYTES], writing);
      return;
    }
  if (address < &__bss_start || address >= &_end) report(writing ? "out-of-bounds write" : "out-of-bounds read");
  for (size_t offset = 0; offset < size && !is_atomic; offset += CELL_BYTES) {
    Cell& cell = shared[address + offset];
    if (!writing && cell.write.block < 0) report("read of uninitialised shared memory");
    touch(cell, writing);
  }
}

}  // namespace

void begin_block() {
  if (!watching) return;
  ++block;
  releases.emplace_back();
  shared.clear();
  threads.assign(1024, {});
  last_barrier = ++now;
}

void enter_thread(int number, char* stack, size_t size) {
  if (watching) thread = number, stack_start = stack, stack_end = stack + size;
}

void leave_thread() { thread = -1; }

void pass_barrier() {
  last_barrier = ++now;
  if (std::any_of(threads.begin(), threads.end(), [](const Thread& each) { return each.acquired; }))
    for (Thread& each : threads) each.acquired = true;
}

void fence() {
  if (!watching) return;
  Thread& me = threads[thread];
  me.fenced = ++now;
  me.barrier_before_fence = last_barrier;
  me.acquired |= me.did_atomic;
}

void atomic(void* address, size_t size) {
  if (!watching) return;
  access(address, size, true, true);
  Thread& me = threads[thread];
  me.did_atomic = true;
  releases[block].by_block = std::max(releases[block].by_block, me.barrier_before_fence);
  releases[block].by_thread[thread] = me.fenced;
}

extern "C" {
void begin_watching() {
  arguments.clear();
  releases.clear();
  watching = true;
  block = -1;
}

void watch_argument(char* start, size_t size) {
  arguments.push_back({start, size, std::vector<Cell>(size / CELL_BYTES + 1)});
}

#define HOOKS(size)                                                         \
  void __tsan_read##size(void* address) { access(address, size, false); }   \
  void __tsan_write##size(void* address) { access(address, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* address, size_t size) { access(address, size, false); }
void __tsan_write_range(void* address, size_t size) { access(address, size, true); }
char __tsan_atomic8_load(const volatile char* address, int) { return *address; }  // Guards of statics.
void __tsan_init() {}
void __ubsan_handle_out_of_bounds(void*, void*) { report("array index out of bounds"); }
}

}  // namespace checker
