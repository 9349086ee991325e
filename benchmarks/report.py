"""The outcomes of benchmarks, with the hardware and versions: as JSON, as a table, and as plots of scaling."""

import json
import platform
from dataclasses import asdict
from pathlib import Path

import psutil
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.harness import Bench, Outcome, Scaling
from iontrace.backends.cuda.device import NoDevice, list_devices
from iontrace.errors import sized
from iontrace.pipeline.engine.job import versions
from iontrace.settings import available_cores


def describe_machine() -> dict[str, object]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    try:
        gpus = ", ".join(device.name for device in list_devices())
    except NoDevice:
        gpus = "none"
    hardware = {"processor": processor, "cores": available_cores(), "memory": sized(psutil.virtual_memory().total)}
    return hardware | {"gpu": gpus, "system": platform.system()} | versions()


def save(bench: Bench, machine: dict[str, object], outcomes: list[tuple[str, Outcome]]) -> list[Path]:
    data, table, plots = (bench.work / name for name in ("results.json", "results.md", "scaling.png"))
    size = "quick" if bench.quick else "full"
    results = [{"name": name, **asdict(outcome)} for name, outcome in outcomes]
    data.write_text(json.dumps({"machine": machine, "size": size, "data": "simulated", "results": results}, indent=2))
    lines = [
        f"Simulated data, {size} size. " + ", ".join(f"{key}: {value}" for key, value in machine.items()),
        "",
        "| Name | Work | Outcome |",
        "|---|---|---|",
        *(f"| `{name}` | {outcome.work} | {outcome.outcome} |" for name, outcome in outcomes),
    ]
    table.write_text("\n".join(lines) + "\n", encoding="utf-8")
    plots.unlink(missing_ok=True)
    if series := [outcome for _, outcome in outcomes if isinstance(outcome, Scaling)]:
        _draw(series, f"Simulated data on {machine['cores']} cores of {machine['processor']}").savefig(plots, dpi=110)
    return [path for path in (data, table, plots) if path.exists()]


def _draw(series: list[Scaling], title: str) -> Figure:
    figure = Figure(figsize=(9, 2.6 * len(series) + 0.4), layout="constrained")
    figure.suptitle(title, fontsize=10)
    for row, own in zip(figure.subfigures(len(series), squeeze=False).ravel(), series, strict=True):
        row.suptitle(own.work, fontsize=10, fontweight="bold")
        columns = {
            f"ms per {own.unit}": [1e3 * seconds / size for seconds, size in zip(own.seconds, own.sizes, strict=True)],
            "peak memory, GB": [peak / 1e9 for peak in own.peak_bytes],
        }
        for axes, (label, values) in zip(row.subplots(1, 2), columns.items(), strict=True):
            axes.semilogx(own.sizes, values, "o-")
            axes.set(xlabel=f"{own.unit}s", ylabel=label, ylim=(0, 1.2 * max(values)))
            axes.set_xticks(own.sizes, [f"{size:,}" for size in own.sizes])
            axes.xaxis.set_minor_formatter(NullFormatter())
    return figure
