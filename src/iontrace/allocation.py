"""The limits that a container or a Slurm job sets for this process. Each function yields those that it finds."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def cgroup_cores() -> Iterator[int]:
    """The CPU quotas of this process's control group and of those above it, rounded up."""
    for line in _read(_MEMBERSHIPS).splitlines():
        _, controllers, place = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(place.lstrip("/"))
        for folder in (_GROUPS / controllers / each for each in (group, *group.parents)):
            # Version 2 has both numbers in one file. Without a quota, the first is "max" or -1.
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            words = " ".join(_read(folder / name) for name in files).split()
            if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
                yield math.ceil(int(words[0]) / int(words[1]))


def slurm_cores() -> Iterator[int]:
    """Slurm binds a job to its cores only where the site has set that up."""
    if n_cores := _count("SLURM_CPUS_PER_TASK") or _count("SLURM_CPUS_ON_NODE"):
        yield n_cores


def slurm_bytes() -> Iterator[int]:
    if mebibytes := _count("SLURM_MEM_PER_NODE") or _count("SLURM_MEM_PER_CPU") * next(slurm_cores(), 1):
        yield mebibytes << 20


def _count(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
