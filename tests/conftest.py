import gc
import os
import shutil
import sys
import tempfile
import threading
from functools import partial
from pathlib import Path

import pytest
import xarray.namedarray.pycompat
from hypothesis import HealthCheck, settings

from benchmarks import faults
from iontrace.backends import get_backend, verdicts
from iontrace.backends.cuda import device, feeders, transfers
from iontrace.backends.cuda.device import NoDevice, count_devices
from iontrace.backends.cuda.program import KERNELS
from iontrace.cli.main import main
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from iontrace.simulate.physics import Physics
from tests import offline
from tests.cuda.emulator import stand_in
from tests.cuda.emulator.process import Emulator, build

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
sys.addaudithook(offline.watch)
faults.PRELOADED.append("tests.preloaded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_finish():
    """As the command line does. Collecting among the libraries' objects would slow every test."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    if (mark := item.get_closest_marker("slow")) and not item.config.getoption("--slow"):
        cases = item.name.partition("[")[2]
        if not mark.args or any(case in cases for case in mark.args):
            pytest.skip("slow; `make test-all` runs it")


@pytest.fixture(autouse=True)
def hosts():
    """The hosts that a test has reached for. The product never connects out."""
    yield offline.hosts
    reached, offline.hosts[:] = set(offline.hosts), []
    assert reached <= offline.LOOPBACK


@pytest.fixture(scope="session")
def caches(tmp_path_factory):
    """Apart from the numbered folders, all of which are listed for each new one."""
    return tmp_path_factory.mktemp("caches")


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, caches):
    """No test sees what another, or the user, has learned about a GPU."""
    monkeypatch.setenv("XDG_CACHE_HOME", tempfile.mkdtemp(dir=caches))
    verdicts.known.clear()


def unavailable(reason):
    return pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)


@pytest.fixture(scope="session")
def emulators(tmp_path_factory):
    """The process that runs some CUDA source under some sanitizer, built on first use."""
    if sys.platform != "linux" or not shutil.which("g++"):
        unavailable("the CUDA emulator needs Linux and g++ 11 or newer")
    base = tmp_path_factory.getbasetemp()
    folder, running = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "emulators", {}

    def load(sanitizer, code, names=KERNELS):
        if (sanitizer, code) not in running:
            running.setdefault((sanitizer, code), Emulator(build(code, sanitizer, folder, names)))
        return running[sanitizer, code]

    yield load
    for emulator in running.values():
        emulator.close()


@pytest.fixture
def emulated(emulators, monkeypatch):
    """Put the stand-in in CuPy's place, and return the state of its devices."""
    monkeypatch.setitem(sys.modules, "cupy", stand_in.cupy)
    # xarray remembers which class is CuPy's array.
    monkeypatch.setattr(xarray.namedarray.pycompat, "_cached_duck_array_modules", {})
    stand_in.machine.reset()
    stand_in.machine.load = partial(emulators, "plain")
    device.opened.clear()
    monkeypatch.setattr(feeders, "devices", {})
    monkeypatch.setattr(feeders, "STAGING_BYTES", 1 << 21)
    monkeypatch.setattr(transfers, "_thread", threading.local())
    yield stand_in.machine
    device.opened.clear()
    assert not stand_in.machine.faults


def provide(request):
    """The backend that the fixture's parameter names."""
    kind = request.param
    if kind == "gpu":
        try:
            count_devices()
        except NoDevice as absent:
            pytest.skip(absent.cause)
    elif kind.startswith("emulated"):
        sanitizer = kind.partition("-")[2] or "plain"
        request.getfixturevalue("emulated").load = partial(request.getfixturevalue("emulators"), sanitizer)
    return get_backend(kind if kind in ("numpy", "numba") else "cuda")


CUDA = ["emulated", pytest.param("gpu", marks=pytest.mark.gpu)]
SANITIZED = ["emulated-thread", "emulated-address"]
backend = pytest.fixture(provide, name="backend", params=["numpy", "numba", *CUDA])
cuda = pytest.fixture(provide, name="cuda", params=CUDA)
#: For tests of the primitives: every backend, and the CUDA kernels under each sanitizer too.
kernels = pytest.fixture(provide, name="kernels", params=["numpy", "numba", *CUDA, *SANITIZED])
tuned_kernels = pytest.fixture(provide, name="tuned_kernels", params=["numba", *CUDA, *SANITIZED])


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("IONTRACE_TEST_DATA")
    if not folder or not Path(folder, "runs").is_dir():
        unavailable("the public test data is absent: set IONTRACE_TEST_DATA to its folder")
    return Path(folder)


@pytest.fixture(scope="session")
def sage():
    pytest.importorskip("sagepy_connector", reason="the extra `search` has no wheel for this Python or platform")


@pytest.fixture(scope="session")
def timstof_cohort(tmp_path_factory):
    """Four simulated .d folders. Tests must not change them."""
    folder = tmp_path_factory.mktemp("timstof")
    settings = SimulationSettings(peptides=300, conditions=2, replicates=2, seed=5, timstof=True)
    simulate_cohort(folder, settings, Physics(least_gradient_seconds=100, margin_seconds=50, lone_counts_per_frame=500))
    return folder


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Four simulated runs. Tests must not change the folder."""
    folder = tmp_path_factory.mktemp("cohort")
    simulate_cohort(folder, SimulationSettings(peptides=1300, conditions=2, replicates=2, seed=11))
    return folder


@pytest.fixture(scope="session")
def small_cohort(tmp_path_factory):
    """Four runs that take little time. Tests must not change the folder."""
    folder = tmp_path_factory.mktemp("small")
    simulate_cohort(folder, SimulationSettings(peptides=300, conditions=2, replicates=2, seed=3))
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command that must succeed, and return what it printed."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == 0, printed.err
        return printed.out

    return run


@pytest.fixture
def refused(capsys):
    """Run a command that must exit with 2 and one message, and return the message."""

    def run(*arguments):
        assert main([str(argument) for argument in arguments]) == 2
        (message,) = [line for line in capsys.readouterr().err.splitlines() if not line.startswith("Compiling")]
        return message

    return run
