"""Which backend a call gets, and why. A named one is given or refused; only ``auto`` chooses."""

from typing import Any, NamedTuple, get_args

from iontrace.backends import get_backend
from iontrace.backends.cuda.device import NoDevice, claim_devices, count_devices, enter_device, list_devices, load_cupy
from iontrace.backends.cuda.sharing import Share
from iontrace.backends.protocol import Backend, is_on_device
from iontrace.backends.race import Work
from iontrace.backends.verdicts import known_verdict, verdict_on
from iontrace.errors import InputError
from iontrace.resources import available_cores
from iontrace.settings import BackendName, check_choice

_NAMES: dict[Work, str] = {"runs": "runs", "directlfq": "directLFQ", "weighted": "the estimator weighted"}
#: Stands for the calling thread's device.
_CURRENT = Share(numbers=())


class Choice(NamedTuple):
    backend: Backend
    reason: str
    #: The GPUs to use.
    devices: tuple[int, ...] = ()


def work_of(estimator: str | None) -> Work:
    """Of any other estimator's job, only the normalisation is on the device."""
    return "weighted" if estimator == "weighted" else "directlfq"


def choose_backend(name: str, work: Work, data: Any = None) -> Choice:
    """For a function that is called from Python, with the array that it will work on if there is one.

    CUDA means the calling thread's device, or another if that is busy.
    """
    check_choice("backend", name, get_args(BackendName))
    on_device = is_on_device(data)
    if on_device and name not in ("auto", "cuda"):
        raise InputError(
            f"The data is on a GPU, and the {name} backend would have to copy it. "
            'Use backend="cuda", or copy it yourself with .as_numpy().'
        )
    # A lazy array may be computed on other machines, and each worker looks for its own device.
    if hasattr(data, "dask") and (name == "cuda" or on_device):
        return Choice(get_backend("cuda"), "as asked" if name == "cuda" else "the data is on a GPU")
    if on_device and name == "auto":
        if fault := verdict_on(enter_device()).fault:
            raise InputError(f"The data is on a GPU, but {fault}. Copy it to the host with .as_numpy().")
        return Choice(get_backend("cuda"), "the data is on a GPU")
    choice = choose_for_job(name, work, available_cores(), most_devices=1, share=_CURRENT)
    if choice.devices:
        enter_device()
    return choice


def choose_for_job(name: str, work: Work, cores: int, *, most_devices: int, share: Share | None = None) -> Choice:
    """For data on the host. Without a ``share`` of them, all visible devices are wanted."""
    if name not in ("auto", "cuda"):
        return Choice(get_backend(name), "as asked")
    try:
        visible = range(count_devices())
        wanted = visible if share is None else share.numbers or [load_cupy().cuda.Device().id]
        # A job on the CPU must not hold GPUs. So none is opened if all is known already, and else only one.
        if name == "auto":
            judged = wanted[:most_devices] if all(map(known_verdict, wanted)) else claim_devices(wanted, 1).numbers
            choice = _weigh(tuple(judged), work, cores / len(wanted[:most_devices]), share)
            if not choice.devices:
                return choice
        claim = claim_devices(wanted, most_devices)
    except NoDevice as absent:
        if name == "cuda":
            raise
        return Choice(get_backend("numba"), absent.cause)
    asked = Choice(get_backend("cuda"), "as asked", claim.numbers)
    choice = asked if name == "cuda" else _weigh(claim.numbers, work, cores / len(claim.numbers), share)
    return choice._replace(reason="; ".join([choice.reason, *claim.left_out]))


def _weigh(numbers: tuple[int, ...], work: Work, cores_per_device: float, share: Share | None) -> Choice:
    """CUDA if each of these devices is worth more than the cores that it stands against."""
    verdicts = [verdict_on(number) for number in numbers]
    if fault := next((verdict.fault for verdict in verdicts if verdict.fault), None):
        return Choice(get_backend("numba"), fault)
    names = ", ".join(dict.fromkeys(list_devices()[number].name for number in numbers))
    worth = min(verdict.cores_worth[work] for verdict in verdicts)
    rivals = (share and share.cores_per_device) or cores_per_device
    reason = f"for {_NAMES[work]}, {names} was measured at {worth:.3g} times one core; cores for each GPU: {rivals:.3g}"
    return Choice(get_backend("cuda"), reason, numbers) if worth > rivals else Choice(get_backend("numba"), reason)
