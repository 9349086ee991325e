import os
import socket
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from iontrace.backends import get_backend
from iontrace.cli.main import main
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """The product never connects out."""

    def refuse(*address, **_):
        pytest.fail(f"tried to reach {address}")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)


@pytest.fixture(params=["numpy", "numba"])
def backend(request):
    return get_backend(request.param)


@pytest.fixture(params=["numba"])
def tuned_backend(request):
    """The backends that are tested against the definition."""
    return get_backend(request.param)


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("IONTRACE_TEST_DATA")
    if folder and Path(folder, "runs").is_dir():
        return Path(folder)
    reason = "the public test data is absent: set IONTRACE_TEST_DATA to its folder"
    return pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Four simulated runs. Tests must not change the folder."""
    folder = tmp_path_factory.mktemp("cohort")
    simulate_cohort(folder, SimulationSettings(peptides=1300, conditions=2, replicates=2, seed=11))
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
