// What the kernels, the scheduler and the checker ask of each other.
#pragma once
#include <cstddef>
#include <cstdint>

namespace executor {
struct Index { unsigned x, y; };
Index thread_index();
Index block_index();
Index grid_size();
void barrier(int line);
uint64_t shuffle_bits(uint64_t bits, unsigned distance, int line);
void fail(const char* message);  // Abandons the launch; called from a kernel thread, it does not return.
}  // namespace executor

namespace checker {
void begin_block();
void enter_thread(int thread, char* stack, size_t size);
void leave_thread();
void pass_barrier();
void fence();
void atomic(void* address, size_t size);
}  // namespace checker
