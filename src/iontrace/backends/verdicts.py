"""What is known of a device: whether its kernels are right, and how fast they are. It is kept for later processes."""

import hashlib
import json
import logging
import os
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from iontrace import __version__
from iontrace.backends.cuda import program
from iontrace.backends.cuda.device import cuda_versions, list_devices, load_cupy
from iontrace.backends.cuda.feeders import FEEDERS, on_device
from iontrace.backends.race import TASKS, Work, race
from iontrace.backends.selfcheck import Outcome, check_device, fault_text
from iontrace.resources import available_cores

_LOG = logging.getLogger("iontrace")


class Verdict(NamedTuple):
    #: Empty if all is well.
    fault: str
    #: As ``race`` gives them.
    cores_worth: dict[Work, float]


#: Those of this process, by their files. A failure is kept only here, as its cause may be mended.
known: dict[Path, Verdict] = {}
_judging = Lock()


def known_verdict(device: int) -> Verdict | None:
    """This does not open the device."""
    file = _file_of(device)
    if file not in known:
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(file.read_text(encoding="utf-8"))
            known[file] = Verdict("", {work: float(stored[work]) for work in TASKS})
    return known.get(file)


def verdict_on(device: int) -> Verdict:
    with _judging:
        if verdict := known_verdict(device):
            return verdict
        _LOG.info("Compiling CUDA kernels, checking them, and timing them beside Numba. Later runs use the cache.")
        verdict = judge(device, check_device(device, quick=True))
    if verdict.fault:
        _LOG.warning(f"Not using the GPU, because {verdict.fault}. Run `iontrace doctor`.")
    return verdict


def judge(device: int, outcomes: list[Outcome]) -> Verdict:
    """Time a device that has passed its check. The verdict replaces any earlier one."""
    faults = [f"{outcome.case}: {outcome.fault}" for outcome in outcomes if outcome.fault]
    cores_worth = {}
    try:
        if not faults:
            cores_worth = race(device, _racing_threads())
            on_device(device, lambda: load_cupy().get_default_memory_pool().free_all_blocks())
    except Exception as error:  # whatever the driver raises is the finding
        faults.append(f"timing: {fault_text(error)}")
    name = list_devices()[device].name
    verdict = Verdict(f"the CUDA kernels failed their check on {name} ({faults[0]})" if faults else "", cores_worth)
    known[file := _file_of(device)] = verdict
    try:
        if faults:
            file.unlink(missing_ok=True)
        else:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(cores_worth), encoding="utf-8")
    except OSError:
        _LOG.info(f"{file.parent} is not writable, so the check will run again. Set XDG_CACHE_HOME to keep it.")
    return verdict


def _racing_threads() -> int:
    return min(FEEDERS, available_cores())


def _file_of(device: int) -> Path:
    """Named by all that could change the verdict. A cluster's nodes share a home folder, and differ in processors."""
    software = __version__, program.source(), program.OPTIONS, cuda_versions(), version("numba")
    hardware = list_devices()[device], _processor(), _racing_threads()
    digest = hashlib.sha256(repr((software, hardware)).encode()).hexdigest()[:32]
    return Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()) / "iontrace" / f"cuda-{digest}.json"


def _processor() -> str:
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        return next(line for line in lines if line.startswith("model name"))
    return platform.processor()
