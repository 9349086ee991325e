// Runs the launches that arrive on standard input, and answers with the arrays as they are afterwards.
//
// A process of its own can be built with a sanitizer, and each array gets an allocation of exactly its size.
// A launch is the kernel's name, the grid, the block and the arguments. Every number is 64 bits.
#include <cstdio>
#include <cstdlib>
#include <string>
#include <vector>

#include "threads.h"

struct Argument {
  unsigned long long kind, size;
  void* data;
};
enum { SCALAR, INPUT, OUTPUT };

static void receive(void* data, size_t size) {
  if (std::fread(data, 1, size, stdin) != size) std::_Exit(0);
}

static unsigned long long number() {
  unsigned long long value;
  receive(&value, sizeof value);
  return value;
}

int main() {
  while (true) {
    std::string name(number(), ' ');
    receive(name.data(), name.size());
    const unsigned n_blocks = number(), n_threads = number();
    std::vector<Argument> arguments(number());
    std::vector<void*> pointers;
    for (Argument& argument : arguments) {
      argument.kind = number(), argument.size = number();
      // An empty CuPy array has a null pointer.
      argument.data = argument.size ? std::malloc(argument.size) : nullptr;
      if (argument.size) receive(argument.data, argument.size);
      pointers.push_back(argument.kind == SCALAR ? argument.data : &argument.data);
    }
    emulator::launch(emulator::find_kernel(name.c_str()), pointers.data(), n_blocks, n_threads);
    for (Argument& argument : arguments) {
      if (argument.kind == OUTPUT && argument.size) std::fwrite(argument.data, 1, argument.size, stdout);
      std::free(argument.data);
    }
    std::fputc('.', stdout);
    std::fflush(stdout);
  }
}
