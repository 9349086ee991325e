#pragma once

namespace emulator {

// A kernel with its arguments unpacked. Each is a pointer to the value, as for cuLaunchKernel.
typedef void (*Entry)(void** arguments);
Entry find_kernel(const char* name);

void launch(Entry kernel, void** arguments, unsigned n_blocks, unsigned n_threads);

unsigned thread_index();
unsigned block_index();
unsigned grid_size();

// These order memory between the threads that take part.
void sync_block();
void sync_warp(unsigned mask);
// These do not, as on a GPU.
unsigned long long shuffle(unsigned mask, unsigned long long value, int lane);
unsigned ballot(unsigned mask, bool predicate);

}  // namespace emulator
