"""Writing a result without ever costing the user a file.

A job builds everything aside and swaps it in at the end. Until then, an earlier result in the same folder stays
whole. The swap is written down before it begins, so the next job finishes one that was cut short.
"""

import errno
import hashlib
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import locket
from polars.exceptions import PolarsError

from iontrace.errors import InputError, listing
from iontrace.schema import SCHEMAS
from iontrace.store import layout
from iontrace.store.files import DRAFT_SUFFIX, bytes_under, remove
from iontrace.store.layout import LOCK, ROOT, STORE, read_record, write_record
from iontrace.store.tiles import damaged

TEXT_FILES = (
    "proteins.tsv",
    "ions.tsv",
    "evidence.tsv",
    "features.tsv",
    "peptides.tsv",
    "rejected.tsv",
    "comparison.tsv",
)
#: It is made from a finished result, so a commit only removes it. It is known by how it begins.
REPORT, REPORT_OPENING = "report.html", "<!DOCTYPE html>\n<!-- iontrace report -->\n"
#: A file with one of the other names is the user's own, and stays, unless a job writes that name.
_ALWAYS_OURS = TEXT_FILES[:4]
#: All that a commit swaps.
_PARTS = (
    *(schema.name for schema in SCHEMAS),
    layout.COHORT,
    layout.NORMALIZER,
    layout.STUDY,
    layout.SURPLUS,
    *TEXT_FILES,
)
#: The record of a commit that is under way.
_NEXT = f"{ROOT}.next"
#: Left by file managers in folders that look empty.
_CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
#: Less finished work than this is not worth a folder that the user must clear away.
_TRIFLING_BYTES = 1 << 20


class Output:
    """A result folder that this job has claimed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.store = folder.absolute() / STORE
        self.maps, self.psms = self.store / layout.MAPS, self.store / layout.PSMS
        #: Staging lasts for one job. What is in the steps' folders serves the next one too.
        self.staging, self.steps = self.store / layout.STAGING, self.store / layout.STEPS
        self.earlier = read_record(self.store) or {}

    def commit(self, record: dict[str, Any], built: Mapping[str, Path], keep: Collection[str] = ()) -> None:
        """Swap in the parts that are ``built`` elsewhere or are in staging. Of the earlier result, ``keep`` stays."""
        fresh = {name: path for name in _PARTS if (path := built.get(name, self.staging / name)).exists()}
        _refuse_foreign_files(self.folder, self.earlier, [*_ALWAYS_OURS, *fresh])
        for draft in [draft for path in fresh.values() for draft in path.rglob(f"*{DRAFT_SUFFIX}")]:
            remove(draft)
        for name in set(keep) & set(self.earlier.get("datasets", ())) - set(fresh):
            if not self._home(name).exists():
                raise damaged(self._home(name), "the folder is absent")
        kept = [name for name in keep if name not in fresh and self._home(name).exists()]
        earlier: dict[str, list[str]] = self.earlier.get("files", {})
        files = {name: earlier[name] for name in TEXT_FILES if name in kept}
        files |= {name: [_digest(fresh[name])] for name in TEXT_FILES if name in fresh}
        datasets = [schema.name for schema in SCHEMAS if schema.name in (*fresh, *kept)]
        kept += [name for name in TEXT_FILES if name not in (*fresh, *earlier, *_ALWAYS_OURS)]
        moves = {name: path.relative_to(self.store).as_posix() for name, path in fresh.items()}
        write_record(self.store, {"complete": True, "datasets": datasets, "files": files, **record}, _NEXT + ".whole")
        write_record(self.store, {"moves": moves, "kept": kept, "files": files}, _NEXT)
        self.finish_commit()

    def finish_commit(self) -> None:
        """Every move can be repeated."""
        journal, whole = read_record(self.store, _NEXT), self.store / f"{_NEXT}.whole"
        if journal and whole.exists():
            either = {name: [*self.earlier.get("files", {}).get(name, ())] for name in TEXT_FILES}
            either = {name: digests + journal["files"].get(name, []) for name, digests in either.items()}
            write_record(self.store, {"complete": False, "files": either})
            if is_report(self.folder / REPORT):
                remove(self.folder / REPORT)
            for name in _PARTS:
                source = self.store / journal["moves"][name] if name in journal["moves"] else None
                if name in journal["kept"] or (source and not source.exists()):
                    continue
                if (home := self._home(name)).exists():
                    home.rename(self.staging / f"{name}.old")
                if source:
                    source.rename(home)
            whole.replace(self.store / ROOT)
        for name in (_NEXT, whole.name):
            remove(self.store / name)
        self.earlier = read_record(self.store) or {}

    def _home(self, name: str) -> Path:
        return (self.folder if name in TEXT_FILES else self.store) / name


@contextmanager
def claim_output(folder: Path, inputs: Sequence[Path]) -> Iterator[Output]:
    """Take a folder that is new, empty or holds an iontrace result. A job that fails at once leaves no trace."""
    existed = folder.exists()
    try:
        output = check_output(folder, inputs)
        output.store.mkdir(parents=True, exist_ok=True)
        with _locked(output.store):
            output = Output(folder)  # another job may have finished since the check
            output.finish_commit()
            if is_new := not output.earlier:
                write_record(output.store, {"complete": False})
            shutil.rmtree(output.staging, ignore_errors=True)
            output.staging.mkdir()
            try:
                yield output
            except BaseException:
                if is_new and not (output.store / _NEXT).exists() and _is_trifling(output):
                    shutil.rmtree(output.store, ignore_errors=True)
                    if not existed and not any(folder.iterdir()):
                        folder.rmdir()
                raise
            finally:
                if not (output.store / _NEXT).exists():
                    shutil.rmtree(output.staging, ignore_errors=True)
    except OSError as error:
        raise unwritable(folder, error) from None
    except PolarsError as error:  # its writers wrap the system's error in one of their own
        if not (code := re.search(r"\(os error (\d+)\)", str(error))):
            raise
        raise unwritable(folder, OSError(int(code[1]), os.strerror(int(code[1])))) from None


def is_report(path: Path) -> bool:
    """Whether iontrace wrote this file as a report. Any other is the user's own."""
    if not path.is_file():
        return False
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(len(REPORT_OPENING)) == REPORT_OPENING.encode()
    return False


def is_as_written(path: Path, record: dict[str, Any]) -> bool:
    """Whether one of a result's text files is there, and unchanged."""
    return path.is_file() and _digest(path) in record.get("files", {}).get(path.name, ())


def _is_trifling(output: Output) -> bool:
    with suppress(OSError):
        is_done = (read_record(output.store) or {}).get("complete")
        return not is_done and not any(output.maps.glob("*")) and bytes_under(output.store) < _TRIFLING_BYTES
    return False


def unwritable(folder: Path, error: OSError) -> InputError:
    cause = (error.strerror or str(error)).lower()
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "no space left" in cause:
        return InputError(f"{folder}: cannot write here: {cause}. Make room and run the same command, which resumes.")
    return InputError(f"{folder}: cannot write here: {cause}. Mend that, or choose another --out.")


def require_empty(folder: Path, ignoring: Collection[str] = ()) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Choose a new or empty folder for --out.")
    if others := sorted({path.name for path in folder.glob("*")} - _CLUTTER - set(ignoring)):
        raise InputError(
            f"{folder}: the output folder holds something else ({listing(others, 3)}). "
            "Choose a new or empty folder for --out."
        )


def check_output(folder: Path, inputs: Sequence[Path]) -> Output:
    output = Output(folder)
    if not output.earlier:
        # A job that was killed before its first record leaves a store with nothing in it.
        barely_begun = output.store.is_dir() and {p.name for p in output.store.iterdir()} <= {LOCK, f"{ROOT}.partial"}
        if not barely_begun and (output.store / LOCK).exists():
            raise layout.lost_record(output.store)
        require_empty(folder, ignoring=[STORE] if barely_begun else [])
    _refuse_foreign_files(folder, output.earlier, _ALWAYS_OURS)
    replaced = {(folder / name).resolve() for name in TEXT_FILES}
    for path in inputs:
        if (path.name in TEXT_FILES or path.is_symlink()) and path.resolve() in replaced:
            raise InputError(f"{path}: this input would be overwritten. Choose another folder for --out.")
    return output


def _refuse_foreign_files(folder: Path, record: dict[str, Any], wanted: Collection[str]) -> None:
    for name in [name for name in TEXT_FILES if name in wanted or record.get("files", {}).get(name)]:
        path = folder / name
        if path.exists() and not is_as_written(path, record):
            raise InputError(
                f"{path}: this is not the file that iontrace wrote, so it will not be overwritten. "
                "Move it away, or choose another folder for --out."
            )


@contextmanager
def _locked(store: Path) -> Iterator[None]:
    """The operating system drops the lock when its holder dies."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(store / LOCK), timeout=0))
        except locket.LockError:
            raise InputError(f"{store.parent}: another job is writing here. Wait, or choose another --out.") from None
        yield


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
