"""``iontrace doctor``: what is installed, and whether the kernels are right on this machine."""

import platform

from iontrace.backends import get_backend
from iontrace.backends.choice import automatic_choice, remember
from iontrace.backends.cuda.device import NoDevice, cuda_versions, list_devices
from iontrace.backends.selfcheck import Outcome, check_backend, check_device
from iontrace.cli.describe import print_sections, print_table
from iontrace.errors import counted
from iontrace.pipeline.engine.job import versions
from iontrace.resources import available_cores


def examine() -> bool:
    """Print the findings. False if a kernel is wrong; the lack of a GPU is no fault."""
    print_sections(
        {"Versions": [_joined(versions())], "Machine": [f"{platform.platform()}, {counted(available_cores(), 'core')}"]}
    )
    try:
        devices = list_devices()
    except NoDevice as absent:
        devices = []
        print_sections({"GPU": [f"none: {absent.cause}.", f"To use one: {absent.remedy}."]})
    else:
        lines = [
            f"{number}: {device.name}, capability {device.compute_capability}, {device.memory_bytes / 1e9:.1f} GB"
            for number, device in enumerate(devices)
        ]
        print_sections({"CUDA": [_joined(cuda_versions())], "GPU": lines})

    on_cpu = _show("numba, on one CPU core", check_backend(get_backend("numba"), quick=False))
    on_gpus = []
    for number in range(len(devices)):
        on_gpus += _show(f"cuda, on GPU {number}", check_device(number, quick=False))
    print()
    if devices:
        remember(on_gpus)
    if any(outcome.fault for outcome in on_cpu + on_gpus):
        print_sections({"Verdict": ["A check failed. Pass another --backend, and report this output."]})
        return False
    backend, reason = automatic_choice()
    print_sections({"Verdict": [f"All checks passed. --backend auto takes {backend.name}: {reason}."]})
    return True


def _joined(numbers: dict[str, str]) -> str:
    return ", ".join(f"{name} {number}" for name, number in numbers.items())


def _show(heading: str, outcomes: list[Outcome]) -> list[Outcome]:
    print_table(
        {
            heading: [outcome.case for outcome in outcomes],
            "ms": [f"{1e3 * outcome.seconds:.1f}" for outcome in outcomes],
            "NumPy ms": [f"{1e3 * outcome.numpy_seconds:.1f}" for outcome in outcomes],
            "result": ["FAILED" if outcome.fault else "agrees" for outcome in outcomes],
        }
    )
    print_sections({"Fault": [f"{outcome.case}: {outcome.fault}" for outcome in outcomes if outcome.fault]})
    return outcomes
