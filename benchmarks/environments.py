"""Peers and tools, each installed in an environment of its own. A peer is a black box."""

import subprocess
import sys
from pathlib import Path

from benchmarks.processes import plain_environment

PEERS = {
    "pyopenms": ["pyopenms==3.6.0"],
    # Under pandas 3, directlfq 0.3.3 can skip its sample normalisation without a word.
    "directlfq": ["directlfq==0.3.3", "pandas<3", "pyyaml", "pyarrow"],
    "directlfq-rs": ["directlfq-rs==1.0.0"],
    "flashlfq": ["mzlib==0.6.0"],
    "sage": ["sagepy==0.4.6"],
    "py-spy": ["py-spy==0.4.3"],
}


def peer_program(work: Path, peer: str, program: str = "python") -> Path:
    return install(work / f"peer-{peer}", *PEERS[peer]) / program


def install(home: Path, *requirements: str | Path) -> Path:
    """Make an environment, unless it is there already. Returns its folder of programs."""
    if not (home / "ready").exists():
        variables = plain_environment(is_isolated=True)
        subprocess.run([sys.executable, "-m", "venv", home], check=True, env=variables)
        pip = home / "bin/python", "-m", "pip"
        subprocess.run([*pip, "install", "--quiet", *requirements], check=True, env=variables)
        (home / "ready").touch()
    return home / "bin"
