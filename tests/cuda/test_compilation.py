"""The program through NVRTC, which needs no driver."""

import re
import sys

import pytest

from iontrace.backends import get_backend
from iontrace.backends.cuda import launcher, program
from tests.conftest import unavailable
from tests.cuda.emulator import stand_in

#: What CuPy adds to a module's options.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


@pytest.fixture
def nvrtc():
    try:
        from cupy_backends.cuda.libs import nvrtc

        nvrtc.getVersion()
    except (ImportError, RuntimeError):
        unavailable("NVRTC is absent: install the nvrtc extra")
    return nvrtc


@pytest.fixture
def handed_over(nvrtc, monkeypatch):
    """The text and options, caught as the launcher passes them to CuPy."""
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", stand_in.cupy)
        patch.setattr(stand_in.cupy, "RawModule", lambda code, options: (code, options))
        stand_in.machine.reset()
        return launcher._module.__wrapped__(get_backend("cuda").xp)


def compiled(nvrtc, code, *options):
    """The log, and the PTX."""
    handle = nvrtc.createProgram(code, "iontrace.cu", (), ())
    try:
        nvrtc.compileProgram(handle, (*options, *CUPY_OPTIONS))
        return nvrtc.getProgramLog(handle), nvrtc.getPTX(handle).decode()
    except RuntimeError:
        return nvrtc.getProgramLog(handle), None
    finally:
        nvrtc.destroyProgram(handle)


@pytest.mark.parametrize("architecture", [70, 80, 90, 120])
@pytest.mark.slow("80", "90")
def test_every_kernel_compiles_without_warning_spill_or_float_atomic(nvrtc, handed_over, architecture):
    if architecture not in nvrtc.getSupportedArchs():
        unavailable(f"NVRTC {nvrtc.getVersion()} does not know sm_{architecture}")
    code, options = handed_over
    log, ptx = compiled(nvrtc, code, *options, f"-arch=sm_{architecture}", "--ptxas-options=-v")
    assert ptx, log
    # NVRTC 12.8 and later say that sm_70 is old, whatever the source, and cannot be told not to.
    assert "warning" not in re.sub(r"nvrtc: warning: Architectures prior to .* are deprecated.*", "", log).lower()
    usage = re.findall(r"properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes", log)
    assert {name: sizes for name, *sizes in usage} == {name: ["0", "0", "0"] for name in program.KERNELS}
    assert max(map(int, re.findall(r"(\d+) bytes smem", log))) <= 48 * 1024
    assert set(re.findall(r"\b(?:atom|red)\.\S*\.(\w+)\s", ptx)) == {"u32"}

    entries = dict(re.findall(r"\.entry (\w+)\((.*?)\)", ptx, re.DOTALL))
    assert {name: re.findall(r"\.param \.(\w+)", parameters) for name, parameters in entries.items()} == {
        name: ["f64" if parameter.c_type == "double" else "u64" for parameter in kernel.parameters]
        for name, kernel in program.KERNELS.items()
    }


def test_declared_signatures_and_constants_are_those_of_the_source(nvrtc, handed_over):
    """PTX tells no pointer from another, so the compiler is asked for the exact types."""
    code, options = handed_over
    claims = [
        f"static_assert({name} == {getattr(program, name)});"
        for name in ("WARP", "BLOCK", "REGISTER_GROUP", "SHARED_GROUP")
    ]
    claims.append(
        "template <class A, class B> constexpr bool same = false; template <class A> constexpr bool same<A, A> = true;"
    )
    for name, kernel in program.KERNELS.items():
        claims.append(f"static_assert(same<decltype({name}), void({', '.join(p.c_type for p in kernel.parameters)})>);")
        written = re.search(rf"KERNEL {name}\((.*?)\)", code, re.DOTALL)[1]
        assert re.findall(r"(\w+)\s*(?:,|$)", written) == [parameter.name for parameter in kernel.parameters]
    claims = "\n".join(claims)
    log, ptx = compiled(nvrtc, code + claims, *options, "-arch=compute_80")
    assert ptx, log
    log, ptx = compiled(nvrtc, code + claims.replace("int*", "i64*", 1), *options, "-arch=compute_80")
    assert "static assertion failed" in log
