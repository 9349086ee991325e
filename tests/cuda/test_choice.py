import json
import subprocess
import sys

import numpy as np
import pytest

import iontrace as it
from iontrace.backends import get_backend, race, selfcheck, verdicts
from iontrace.backends.choice import choose_backend, choose_for_job
from iontrace.backends.cuda import device, program
from iontrace.cli.main import main
from tests.cuda.emulator import stand_in
from tests.made_up import write_rows

N_CASES = 19


@pytest.fixture
def races(emulated, monkeypatch):
    """A device that passes its check and is given made-up ratios. Lists the devices that are timed."""
    timed = []
    monkeypatch.setattr(verdicts, "check_device", lambda number, quick: [])
    monkeypatch.setattr(
        verdicts, "race", lambda number, _: timed.append(number) or {"runs": 3, "directlfq": 0.5, "weighted": 5000}
    )
    return timed


@pytest.fixture
def lfq(tmp_path):
    table = write_rows(tmp_path / "t.tsv", ("protein", "ion", "a", "b"), ("P", "x", 100, 200))
    return "lfq", table, "--out", tmp_path / "out"


@pytest.fixture
def miscompiled(emulated, emulators):
    emulated.load = lambda code: emulators("plain", code.replace("shifts[row] = shift;", "shifts[row] = -shift;"))


def test_the_quick_check_passes_and_runs_every_kernel(emulated):
    assert [outcome.fault for outcome in selfcheck.check_device(0, quick=True)] == [""] * N_CASES
    assert {name for name, _ in emulated.launches} == set(program.KERNELS)


@pytest.mark.slow
def test_the_race_counts_transfers_and_finds_the_emulator_slower_than_a_core(emulated):
    ratios = race.race(0, threads=2)
    assert ratios.keys() == {"runs", "directlfq", "weighted"}
    assert 0 < min(ratios.values()) <= max(ratios.values()) < 1
    assert emulated.traffic["uploads"] > 0 < emulated.traffic["downloads"]


@pytest.mark.parametrize("work", race.TASKS)
@pytest.mark.slow
def test_the_whole_tasks_of_the_race_find_values(work):
    found = race.TASKS[work](1)(get_backend("numba"))
    assert np.isfinite(found.area if work == "runs" else np.vstack([part for _, part in found])).mean() > 0.9


def test_auto_takes_cuda_only_for_work_that_was_measured_as_faster(races, lfq, cli):
    assert "numba: for directLFQ, CPU emulator was measured at 0.5 times one core" in cli(*lfq)
    assert "cuda: for the estimator weighted, CPU emulator was measured at" in cli(*lfq, "--method", "weighted")
    cube = it.make_cube([[1, 2], [3, 4]], protein="PP")
    assert [it.quantify(cube, method=method).attrs["backend"] for method in ("directlfq", "weighted")] == [
        "numba",
        "cuda",
    ]


@pytest.mark.parametrize(("n_devices", "cores", "name"), [(1, 2, "cuda"), (1, 4, "numba"), (2, 4, "cuda")])
def test_a_device_must_be_worth_more_than_its_share_of_the_cores(races, emulated, n_devices, cores, name):
    emulated.n_devices = n_devices
    assert choose_for_job("auto", "runs", cores, most_devices=cores).backend.name == name


def test_data_on_the_device_stays_there_however_slow_that_is(races):
    assert choose_backend("auto", "directlfq", stand_in.cupy.zeros(1)).backend.name == "cuda"


def test_a_later_process_neither_times_the_device_again_nor_opens_it_in_vain(races, emulated, monkeypatch):
    emulated.n_devices = 2

    def as_a_new_process():
        verdicts.known.clear()
        device.opened.clear()
        emulated.contexts.clear()
        assert choose_for_job("auto", "directlfq", 8, most_devices=8).backend.name == "numba"
        return len(races), emulated.contexts

    assert as_a_new_process() == (1, {0})
    assert as_a_new_process() == (1, set())
    monkeypatch.setattr(stand_in.cupy.cuda.runtime, "driverGetVersion", lambda: 13000)
    assert as_a_new_process() == (2, {0})


@pytest.mark.slow
def test_auto_stays_on_the_cpu_if_a_kernel_is_wrong_and_doctor_fails(
    miscompiled, lfq, cli, capsys, caplog, monkeypatch
):
    assert "numba: the CUDA kernels failed their check on CPU emulator (shifting, length 20" in cli(*lfq)
    assert "Run `iontrace doctor`" in caplog.text
    monkeypatch.setattr(selfcheck, "FULL_SCALE", 1)
    assert main(["doctor"]) == 1
    assert capsys.readouterr().out.count("FAILED") == 4


def test_auto_stays_on_the_cpu_if_the_kernels_do_not_compile(emulated):
    def fail(_):
        raise RuntimeError("libnvrtc.so.12: cannot open")

    emulated.load = fail
    backend, reason, _ = choose_backend("auto", "runs")
    assert (backend.name, "libnvrtc.so.12" in reason) == ("numba", True)


def test_without_a_device_cuda_is_refused_and_auto_says_why(emulated, lfq, cli, refused, tmp_path):
    emulated.n_devices = 0
    assert "no usable CUDA device (none is visible). Check that nvidia-smi" in refused(*lfq, "--backend", "cuda")
    assert not (tmp_path / "out").exists()
    assert "numba: there is no usable CUDA device" in cli(*lfq)


def test_without_cupy_the_remedy_is_the_extra(lfq, cli, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    message = refused(*lfq, "--backend", "cuda")
    assert 'pip install ".[cuda12]"' in message
    assert '".[cuda13]" needs a compute capability of 7.5 or more' in message
    printed = cli("doctor")
    assert "takes numba: CuPy is not installed" in printed
    assert (printed.count("agrees"), "on GPU" in printed) == (N_CASES, False)


@pytest.mark.parametrize(("capability", "version"), [((7, 0), 12_090), ((7, 5), 13_000), ((7, 0), 13_000)])
def test_an_old_device_under_cuda_13_is_sent_to_cuda_12(emulated, capability, version, lfq, cli, refused):
    emulated.capability, emulated.runtime_version = capability, version
    if (capability, version) == ((7, 0), 13_000):
        message = refused(*lfq, "--backend", "cuda")
        assert "capability 7.0, which CUDA 13 has dropped. Remove cupy-cuda13x" in message
    else:
        assert "cuda: as asked" in cli(*lfq, "--backend", "cuda")


@pytest.mark.slow("emulated")
def test_doctor_checks_and_times_each_device_and_writes_json(cuda, cli, monkeypatch, tmp_path):
    monkeypatch.setattr(selfcheck, "FULL_SCALE", 2)
    printed = cli("doctor", "--json", tmp_path / "doctor.json")
    assert "cuda, on GPU 0" in printed
    assert "All checks passed." in printed
    findings = json.loads((tmp_path / "doctor.json").read_text())
    gpu = findings["gpus"][0]
    assert [check["fault"] for check in gpu["checks"]] == [""] * N_CASES
    for work, ratio in gpu["times_one_core"].items():
        assert f"{ratio:.3g}" in printed
        assert findings["auto"][work]["backend"] == (
            "cuda" if ratio * len(findings["gpus"]) > findings["cores"] else "numba"
        )


def test_importing_the_backend_does_not_import_cupy():
    code = "import sys, iontrace.backends as b; b.get_backend('cuda'); sys.exit('cupy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
