"""The program through NVRTC 12 and 13, which need no driver."""

import ctypes
import re
import sys
from importlib.metadata import PackageNotFoundError, files

import pytest

from iontrace.backends import effects, get_backend, seeking
from iontrace.backends.cuda import launcher, program
from tests.conftest import unavailable
from tests.cuda.emulator import stand_in

#: What CuPy adds to a module's options.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")
PACKAGES = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}


def load_nvrtc(major):
    """Directly, as a CuPy loads only that of its own CUDA."""
    try:
        libraries = {file.name.partition(".so.")[0]: file.locate() for file in files(PACKAGES[major])}
    except PackageNotFoundError:
        unavailable(f"NVRTC {major} is absent: install the nvrtc extra")
    ctypes.CDLL(libraries["libnvrtc-builtins"])
    nvrtc, found = ctypes.CDLL(libraries["libnvrtc"]), ctypes.c_int()
    nvrtc.nvrtcVersion(ctypes.byref(found), ctypes.byref(ctypes.c_int()))
    assert found.value == major
    return nvrtc


@pytest.fixture
def handed_over(monkeypatch):
    """The text and options, caught as the launcher passes them to CuPy."""
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", stand_in.cupy)
        patch.setattr(stand_in.cupy, "RawModule", lambda code, options: (code, options))
        stand_in.machine.reset()
        return launcher._module.__wrapped__(get_backend("cuda").xp)


def compiled(nvrtc, code, *options):
    """The log, and the PTX."""

    def text(name):
        getattr(nvrtc, f"nvrtcGet{name}Size")(handle, ctypes.byref(size := ctypes.c_size_t()))
        getattr(nvrtc, f"nvrtcGet{name}")(handle, buffer := ctypes.create_string_buffer(size.value))
        return buffer.value.decode()

    words = [option.encode() for option in (*options, *CUPY_OPTIONS)]
    nvrtc.nvrtcCreateProgram(ctypes.byref(handle := ctypes.c_void_p()), code.encode(), b"iontrace.cu", 0, None, None)
    try:
        has_failed = nvrtc.nvrtcCompileProgram(handle, len(words), (ctypes.c_char_p * len(words))(*words))
        return text("ProgramLog"), None if has_failed else text("PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(handle))


@pytest.mark.parametrize(
    ("major", "architecture"), [(12, 60), (12, 70), (12, 80), (12, 120), (13, 75), (13, 90), (13, 120)]
)
@pytest.mark.slow("12-60", "12-80", "12-120", "13-75", "13-90")
def test_every_kernel_compiles_without_warning_spill_or_float_atomic(handed_over, major, architecture):
    code, options = handed_over
    log, ptx = compiled(load_nvrtc(major), code, *options, f"-arch=sm_{architecture}", "--ptxas-options=-v")
    assert ptx, log
    # NVRTC 12.8 and later say that these are old, whatever the source, and cannot be told not to.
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


def test_cuda_13_cannot_compile_for_the_devices_that_the_advice_keeps_from_it(handed_over):
    log, ptx = compiled(load_nvrtc(13), handed_over[0], "-arch=sm_70")
    assert (ptx, "invalid value for --gpu-architecture" in log) == (None, True)


def test_declared_signatures_and_constants_are_those_of_the_source(handed_over):
    """PTX tells no pointer from another, so the compiler is asked for the exact types."""
    code, options = handed_over
    constants = {name: value for name, value in vars(program).items() if name.isupper() and isinstance(value, int)}
    constants |= {name: getattr(effects, name) for name in ("NOISE_DF", "FACTOR_DF", "COMMON_SHARE")}
    constants |= {name: getattr(seeking, name) for name in ("MOST_MOVES", "REACH_AT_APEX")}
    claims = [f"static_assert({name} == {value});" for name, value in constants.items()]
    claims.append(
        "template <class A, class B> constexpr bool same = false; template <class A> constexpr bool same<A, A> = true;"
    )
    for name, kernel in program.KERNELS.items():
        claims.append(f"static_assert(same<decltype({name}), void({', '.join(p.c_type for p in kernel.parameters)})>);")
    claims = "\n".join(claims)
    log, ptx = compiled(load_nvrtc(12), code + claims, *options, "-arch=compute_80")
    assert ptx, log
    log, ptx = compiled(load_nvrtc(12), code + claims.replace("int*", "i64*", 1), *options, "-arch=compute_80")
    assert "static assertion failed" in log


def test_declared_parameters_have_the_names_of_the_source():
    code = program.source().replace("\\\n", "")
    for macro, parameters in re.findall(r"#define (\w+_PARAMETERS) (.*)", code):
        code = code.replace(macro, parameters)
    written = {
        re.sub(r"##\w+(?:##)?", r"\\w+", name): re.findall(r"(\w+)\s*(?:,|$)", parameters)
        for name, parameters in re.findall(r"\bKERNEL ([\w#]+)\((.*?)\)", code, re.DOTALL)
    }
    for name, kernel in program.KERNELS.items():
        fitting = written.get(name) or next(names for pattern, names in written.items() if re.fullmatch(pattern, name))
        assert fitting == [parameter.name for parameter in kernel.parameters], name
