"""Builds CUDA source for the CPU, and passes launches to the resulting process."""

import hashlib
import os
import platform
import shutil
import struct
import subprocess
import tempfile
import threading
from pathlib import Path

import locket
import numpy as np

from iontrace.backends.cuda.program import KERNELS

HERE = Path(__file__).parent
_FLAGS = ["-std=c++20", "-O2", "-g1", "-pthread", "-ffp-contract=off", "-fcf-protection=none", "-U_FORTIFY_SOURCE"]
_SANITIZERS = {
    "plain": ([], []),
    "thread": (["-fsanitize=thread"], ["-DFOR_THREAD"]),
    "address": (["-fsanitize=address,undefined", "-fno-sanitize-recover=all"], ["-DFOR_ADDRESS"]),
}
_OPTIONS = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0"}


class KernelFault(RuntimeError):
    """The process died; the message is the sanitizer's or the emulator's report."""


def entry_points(names):
    """A wrapper per kernel that unpacks its arguments. It compiles only if the declared signature is the real one."""
    lines = ["emulator::Entry emulator::find_kernel(const char* name) {"]
    for name in names:
        types = [parameter.c_type for parameter in KERNELS[name].parameters]
        unpacked = ", ".join(f"*({c_type}*)a[{at}]" for at, c_type in enumerate(types))
        call = f"static_cast<void (*)({', '.join(types)})>({name})({unpacked})"
        lines.append(f'  if (!std::strcmp(name, "{name}")) return [](void** a) {{ {call}; }};')
    return "\n".join([*lines, "  return nullptr;", "}"])


def build(code, sanitizer, folder, names):
    """Compile the named kernels, once for all test processes that share the folder."""
    text = f'#include "shim.h"\n{code}\n{entry_points(names)}\n'
    home = folder / f"{sanitizer}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    instrument, announce = _SANITIZERS[sanitizer]
    threads = _made(folder / sanitizer / "threads.o", *announce, "-c", HERE / "threads.cpp")
    server = _made(folder / sanitizer / "server.o", *instrument, "-c", HERE / "server.cpp")
    return _made(home / "server", *instrument, f"-I{HERE}", threads, server, "-x", "c++", "-", source=text)


def _made(target, *arguments, source=""):
    target.parent.mkdir(parents=True, exist_ok=True)
    with locket.lock_file(f"{target}.lock"):
        if not target.exists():
            command = ["g++", *_FLAGS, *arguments, "-o", target]
            done = subprocess.run(command, input=source, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
    return target


class Remembering:
    """An emulator that answers a repeated launch from memory, for tests that run one job again and again."""

    def __init__(self, emulator):
        self._emulator, self._answers = emulator, {}

    def launch(self, *launch):
        Emulator.launch(self, *launch)

    def answer(self, name, request, outputs):
        if (key := hashlib.sha1(request).digest()) not in self._answers:
            self._answers[key] = self._emulator.answer(name, request, outputs)
        return self._answers[key]


class Emulator:
    def __init__(self, executable):
        self._executable, self._lock, self._process = executable, threading.Lock(), None

    def launch(self, name, n_blocks, n_threads, arguments):
        """Arrays are contiguous NumPy arrays, and are changed in place."""
        kinds = [0 if not p.is_array else 1 if p.c_type.startswith("const") else 2 for p in KERNELS[name].parameters]
        request = [struct.pack("Q", len(name)), name.encode(), struct.pack("3Q", n_blocks, n_threads, len(arguments))]
        for kind, argument in zip(kinds, arguments, strict=True):
            request += [struct.pack("2Q", kind, argument.nbytes), argument.tobytes()]
        outputs = [argument for kind, argument in zip(kinds, arguments, strict=True) if kind == 2]
        for output, answer in zip(outputs, self.answer(name, b"".join(request), outputs), strict=True):
            output[...] = np.frombuffer(answer, output.dtype).reshape(output.shape)

    def answer(self, name, request, outputs):
        with self._lock:
            process = self._process = self._process or self._start()
            process.stdin.write(request)
            process.stdin.flush()
            answers = [process.stdout.read(output.nbytes) for output in outputs]
            if process.stdout.read(1) != b".":
                raise KernelFault(f"{name}: {self.close()}")
        return answers

    def close(self):
        """Stop the process, and return what it reported."""
        process, self._process = self._process, None
        if process is None:
            return ""
        process.communicate()
        with self._errors as errors:
            errors.seek(0)
            return f"exit {process.returncode}\n{errors.read().decode()}"

    def _start(self):
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 - closed with the process
        # Older sanitizers cannot cope with how widely newer Linux kernels randomise addresses.
        fixed = ["setarch", platform.machine(), "-R"]
        can_fix = shutil.which("setarch") and subprocess.run([*fixed, "true"], capture_output=True).returncode == 0
        command = [*fixed, self._executable] if can_fix else [self._executable]
        pipe = subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self._errors, env=os.environ | _OPTIONS)
