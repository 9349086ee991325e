"""``iontrace doctor``: what is installed, whether the kernels are right on this machine, and how fast a GPU is."""

import json
import math
import platform
from pathlib import Path
from typing import Any

from iontrace.backends import get_backend
from iontrace.backends.choice import choose_for_job
from iontrace.backends.cuda.device import NoDevice, claim_devices, cuda_versions, list_devices
from iontrace.backends.race import TASKS
from iontrace.backends.selfcheck import Outcome, check_backend, check_device
from iontrace.backends.verdicts import judge
from iontrace.cli.describe import print_sections, print_table
from iontrace.errors import counted
from iontrace.pipeline.engine.job import versions
from iontrace.resources import available_cores


def examine(json_file: Path | None = None) -> bool:
    """Print the findings. False if a kernel is wrong; the lack of a GPU is no fault."""
    cores = available_cores()
    findings: dict[str, Any] = {"versions": versions(), "platform": platform.platform(), "cores": cores, "gpus": []}
    print_sections({"Versions": [_joined(versions())], "Machine": [f"{platform.platform()}, {counted(cores, 'core')}"]})
    usable = _show_devices(findings)
    on_cpu = check_backend(get_backend("numba"), quick=False)
    findings["numba_checks"] = _show_checks("numba, on one CPU core", on_cpu)
    is_sound = not any(outcome.fault for outcome in on_cpu)
    for number in usable:
        outcomes = check_device(number, quick=False)
        gpu = findings["gpus"][number]
        gpu["checks"] = _show_checks(f"cuda, on GPU {number}", outcomes)
        gpu["fault"], gpu["times_one_core"] = judge(number, outcomes)
        is_sound &= not gpu["fault"]
        _show_speed(number, gpu["fault"], gpu["times_one_core"])
    print()

    choices = {work: choose_for_job("auto", work, cores, most_devices=cores) for work in TASKS}
    findings["auto"] = {work: {"backend": each.backend.name, "reason": each.reason} for work, each in choices.items()}
    lines = ["A check failed. Pass another --backend, and report this output."]
    if is_sound:
        verdicts = (f"--backend auto takes {each.backend.name}: {each.reason}." for each in choices.values())
        lines = ["All checks passed.", *dict.fromkeys(verdicts)]
    print_sections({"Verdict": lines})
    if json_file:
        json_file.write_text(json.dumps(findings, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    return is_sound


def _show_devices(findings: dict[str, Any]) -> tuple[int, ...]:
    """Returns those that can be used."""
    try:
        devices = list_devices()
        findings["versions"] |= cuda_versions()
        findings["gpus"] = [device._asdict() for device in devices]
        lines = [
            f"{number}: {device.name}, capability {device.compute_capability}, {device.memory_bytes / 1e9:.1f} GB"
            for number, device in enumerate(devices)
        ]
        print_sections({"CUDA": [_joined(cuda_versions())], "GPU": lines})
        claim = claim_devices(range(len(devices)))
    except NoDevice as absent:
        print_sections({"GPU": [f"none: {absent.cause}.", f"To use one: {absent.remedy}."]})
        return ()
    print_sections({"Left out": claim.left_out})
    return claim.numbers


def _joined(numbers: dict[str, str]) -> str:
    return ", ".join(f"{name} {number}" for name, number in numbers.items())


def _show_checks(heading: str, outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """Returns them as JSON takes them."""
    print_table(
        {
            heading: [outcome.case for outcome in outcomes],
            "ms": [f"{1e3 * outcome.seconds:.1f}" for outcome in outcomes],
            "NumPy ms": [f"{1e3 * outcome.numpy_seconds:.1f}" for outcome in outcomes],
            "result": ["FAILED" if outcome.fault else "agrees" for outcome in outcomes],
        }
    )
    print_sections({"Fault": [f"{outcome.case}: {outcome.fault}" for outcome in outcomes if outcome.fault]})
    return [outcome._asdict() | ({"seconds": None} if math.isnan(outcome.seconds) else {}) for outcome in outcomes]


def _show_speed(number: int, fault: str, cores_worth: dict[str, float]) -> None:
    if fault:
        print_sections({"Fault": [fault]})
        return
    ratios = [f"{ratio:.3g}" for ratio in cores_worth.values()]
    print_table({f"GPU {number}, transfers included": list(cores_worth), "times numba on one core": ratios})
