"""Which backend a call gets, and why. A named one is given or refused; only ``auto`` chooses."""

import hashlib
import logging
import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, get_args

from iontrace import __version__
from iontrace.backends import get_backend
from iontrace.backends.cuda import program
from iontrace.backends.cuda.device import NoDevice, count_devices, cuda_versions, list_devices
from iontrace.backends.protocol import Backend, is_on_device
from iontrace.backends.selfcheck import Outcome, check_devices
from iontrace.errors import InputError
from iontrace.settings import BackendName, check_choice

_LOG = logging.getLogger("iontrace")


class Choice(NamedTuple):
    backend: Backend
    reason: str


def choose_backend(name: str, data: Any = None) -> Choice:
    """Resolve a user's wish, for the array that will be worked on if there is one."""
    check_choice("backend", name, get_args(BackendName))
    on_device = is_on_device(data)
    if on_device and name not in ("auto", "cuda"):
        raise InputError(
            f"The data is on a GPU, and the {name} backend would have to copy it. "
            'Use backend="cuda", or copy it yourself with .as_numpy().'
        )
    # A lazy array may be computed on other machines, and each worker looks for its own device.
    is_lazy = hasattr(data, "dask")
    if name == "cuda" and not is_lazy:
        count_devices()
    if name != "auto":
        return Choice(get_backend(name), "as asked")
    if on_device and is_lazy:
        return Choice(get_backend("cuda"), "the data is on a GPU")
    choice = automatic_choice()
    if on_device and choice.backend.name != "cuda":
        raise InputError(f"The data is on a GPU, but {choice.reason}. Copy it to the host with .as_numpy().")
    return choice


@cache
def automatic_choice() -> Choice:
    """CUDA, once its kernels have agreed with NumPy on these devices; else the tuned CPU path."""
    try:
        names = ", ".join(dict.fromkeys(device.name for device in list_devices()))
    except NoDevice as absent:
        return Choice(get_backend("numba"), absent.cause)
    if not _pass_mark().exists():
        _LOG.info("Compiling CUDA kernels and checking them against NumPy. Later runs use the cache.")
        outcomes = check_devices(quick=True)
        remember(outcomes)
        if failed := [outcome for outcome in outcomes if outcome.fault]:
            reason = f"the CUDA kernels failed their check on {names} ({failed[0].case}: {failed[0].fault})"
            _LOG.warning(f"Computing on the CPU, because {reason}. Run `iontrace doctor`.")
            return Choice(get_backend("numba"), reason)
    return Choice(get_backend("cuda"), f"its kernels passed their check on {names}")


def remember(outcomes: list[Outcome]) -> None:
    """Keep a pass for later processes, or forget one. A failure is not kept, as its cause may be mended."""
    mark = _pass_mark()
    try:
        if any(outcome.fault for outcome in outcomes):
            mark.unlink(missing_ok=True)
        else:
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()
    except OSError:
        _LOG.info(f"{mark.parent} is not writable, so the check will run again. Set XDG_CACHE_HOME to keep it.")


def _pass_mark() -> Path:
    """Named by all that could change the verdict."""
    circumstances = __version__, program.source(), program.OPTIONS, cuda_versions(), sorted(set(list_devices()))
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser())
    return home / "iontrace" / f"cuda-passed-{hashlib.sha256(repr(circumstances).encode()).hexdigest()[:32]}"
