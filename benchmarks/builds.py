"""The versions of iontrace that are measured: the one at hand, and a baseline from the repository's history."""

import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import distributions
from pathlib import Path

import cloudpickle

from benchmarks.environments import install
from benchmarks.processes import Measured, measure, plain_environment

RELEASE = "8bd23f5"
REPOSITORY = Path(__file__).parent.parent


@dataclass(frozen=True)
class Build:
    python: Path
    #: The folder with its own `benchmarks`.
    source: Path
    #: None for the version at hand.
    commit: str | None = None

    @property
    def name(self) -> str:
        return f"commit {self.commit}" if self.commit else "iontrace"

    @property
    def environment(self) -> dict[str, str]:
        return plain_environment(is_isolated=self.commit is not None)

    def place(self, path: Path) -> Path:
        """This build's name for a file or folder that each build writes."""
        return path.with_name(f"{self.commit}-{path.name}") if self.commit else path

    def command(self, *arguments: object, out: Path | None = None) -> list[object]:
        """With ``out``, it writes to this build's place for that, which is cleared so that no work is reused."""
        if out is None:
            return [self.python, "-m", "iontrace", *arguments]
        place = self.place(out)
        if place.is_dir():
            shutil.rmtree(place)
        place.unlink(missing_ok=True)
        return self.command(*arguments, "--out", place)

    def run(self, *arguments: object, out: Path | None = None, allowed: tuple[int, ...] = (0,)) -> Measured:
        return measure(*self.command(*arguments, out=out), environment=self.environment, allowed=allowed)

    @contextmanager
    def timer(self, call: Callable[[], object]) -> Iterator[Callable[[], float]]:
        """Yields a function that makes the call once in this build, and returns its seconds.

        A lambda travels with its data, and finds the modules that it names in this build.
        """
        command = self.python, "-P", Path(__file__).with_name("call_timer.py")
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=self.environment) as process:
            requests, answers = process.stdin, process.stdout
            assert requests is not None
            assert answers is not None

            def seconds_of_call() -> float:
                requests.write(b"\n")
                requests.flush()
                if not (answer := answers.readline()):
                    raise RuntimeError(f"the call failed in {self.name}")
                return float(answer)

            cloudpickle.dump(call, requests)
            yield seconds_of_call


CURRENT = Build(Path(sys.executable), REPOSITORY)


def install_baseline(work: Path, revision: str) -> Build:
    """It gets the versions of the libraries that are installed here, so that only iontrace differs."""
    commit = _git("rev-parse", "--verify", "--short=7", "--end-of-options", f"{revision}^{{commit}}")
    home = work / f"baseline-{commit}"
    source, versions, archive = home / "source", home / "versions.txt", home / "source.zip"
    if not (home / "ready").exists():
        home.mkdir(parents=True, exist_ok=True)
        _git("archive", f"--output={archive}", commit)
        shutil.unpack_archive(archive, source)
        libraries = {found.name: found.version for found in distributions() if found.name != "iontrace"}
        versions.write_text("".join(f"{name}=={version}\n" for name, version in libraries.items()))
    return Build(install(home, source, "--constraint", versions) / "python", source, commit)


def _git(*arguments: str) -> str:
    done = subprocess.run(["git", "-C", REPOSITORY, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise LookupError(done.stderr.strip())
    return done.stdout.strip()
