import subprocess
import sys

import pytest

from iontrace.backends import get_backend, selfcheck
from iontrace.backends.choice import automatic_choice, choose_backend
from iontrace.backends.cuda import program
from iontrace.cli.main import main
from tests.cuda.emulator import stand_in
from tests.made_up import write_rows


@pytest.fixture
def lfq(tmp_path):
    table = write_rows(tmp_path / "t.tsv", ("protein", "ion", "a", "b"), ("P", "x", 100, 200))
    return "lfq", table, "--out", tmp_path / "out"


@pytest.fixture
def miscompiled(emulated, emulators):
    emulated.load = lambda code: emulators("plain", code.replace("shifts[i] = shift;", "shifts[i] = -shift;"))


def test_the_quick_check_passes_and_runs_every_kernel(emulated):
    assert [outcome.fault for outcome in selfcheck.check_backend(get_backend("cuda"), quick=True)] == [""] * 13
    assert {name for name, _ in emulated.launches} == set(program.KERNELS)


def test_auto_takes_cuda_after_one_check_and_says_why(emulated, lfq, cli, monkeypatch):
    assert "cuda: its kernels passed their check on CPU emulator" in cli(*lfq)

    def checks_again():
        emulated.launches.clear()
        automatic_choice.cache_clear()
        assert choose_backend("auto").backend.name == "cuda"
        return bool(emulated.launches)

    assert not checks_again()
    monkeypatch.setattr(stand_in.cupy.cuda.runtime, "driverGetVersion", lambda: 13000)
    assert checks_again()


def test_auto_stays_on_the_cpu_if_a_kernel_is_wrong_and_doctor_fails(
    miscompiled, lfq, cli, capsys, caplog, monkeypatch
):
    assert "numba: the CUDA kernels failed their check on CPU emulator (shifting, length 20" in cli(*lfq)
    assert "Run `iontrace doctor`" in caplog.text
    monkeypatch.setattr(selfcheck, "FULL_SCALE", 1)
    assert main(["doctor"]) == 1
    assert capsys.readouterr().out.count("FAILED") == 3


def test_auto_stays_on_the_cpu_if_the_kernels_do_not_compile(emulated):
    def fail(_):
        raise RuntimeError("libnvrtc.so.12: cannot open")

    emulated.load = fail
    backend, reason = choose_backend("auto")
    assert (backend.name, "libnvrtc.so.12" in reason) == ("numba", True)


def test_without_a_device_cuda_is_refused_and_auto_says_why(emulated, lfq, cli, refused, tmp_path):
    emulated.n_devices = 0
    assert "no usable CUDA device (none is visible). Check that nvidia-smi" in refused(*lfq, "--backend", "cuda")
    assert not (tmp_path / "out").exists()
    assert "numba: there is no usable CUDA device" in cli(*lfq)


def test_without_cupy_the_remedy_is_the_extra(lfq, cli, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert 'pip install ".[cuda12]"' in refused(*lfq, "--backend", "cuda")
    printed = cli("doctor")
    assert "takes numba: CuPy is not installed" in printed
    assert (printed.count("agrees"), "on GPU" in printed) == (13, False)


def test_doctor_checks_each_device(cuda, cli, monkeypatch):
    monkeypatch.setattr(selfcheck, "FULL_SCALE", 2)
    printed = cli("doctor")
    assert "cuda, on GPU 0" in printed
    assert "All checks passed. --backend auto takes cuda" in printed


def test_importing_the_backend_does_not_import_cupy():
    code = "import sys, iontrace.backends as b; b.get_backend('cuda'); sys.exit('cupy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
