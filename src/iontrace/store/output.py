"""Writing a result without ever costing the user a file.

A job builds everything aside and swaps it in at the end. Until then, an earlier result in the same folder stays
whole. The swap is written down before it begins, so the next job finishes one that was cut short. All
that is swapped in is on the disk by then, so this holds for a loss of power too.
"""

import errno
import hashlib
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from polars.exceptions import PolarsError

from iontrace.errors import InputError, listing
from iontrace.schema import SCHEMAS
from iontrace.store import layout
from iontrace.store.durable import sync, sync_trees
from iontrace.store.files import DRAFT_SUFFIX, bytes_under, remove
from iontrace.store.layout import LOCK, ROOT, STORE, read_record, write_record
from iontrace.store.lock import NoLocks, locked
from iontrace.store.swap import Swap
from iontrace.store.tiles import damaged
from iontrace.threads import meanwhile

TEXT_FILES = (
    "proteins.tsv",
    "ions.tsv",
    "evidence.tsv",
    "features.tsv",
    "peptides.tsv",
    "rejected.tsv",
    "comparison.tsv",
)
#: The report is made from a finished result, so a commit only removes it. It is known by how it begins.
REPORT = "report.html"
REPORT_OPENING = "<!DOCTYPE html>\n<!-- iontrace report -->\n"
#: A file with one of the other names is the user's own, and stays, unless a job writes that name.
_ALWAYS_OURS = TEXT_FILES[:4]
#: All that a commit swaps. The text files come first, as they are the likeliest to be held by another program.
_PARTS = (
    *TEXT_FILES,
    *(schema.name for schema in SCHEMAS),
    layout.COHORT,
    layout.NORMALIZER,
    layout.STUDY,
    layout.SURPLUS,
)
#: The record of a commit that is under way.
_NEXT = f"{ROOT}.next"
_NEXT_RECORD = f"{_NEXT}.whole"
#: Stands for a record that was lost with its copy. Which text files are ours is then unknown.
_LOST: dict[str, Any] = {"complete": False, "was_lost": True}
#: Left by file managers in folders that look empty.
_CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
#: Less finished work than this is not worth a folder that the user must clear away.
_TRIFLING_BYTES = 1 << 20
#: What renaming or reading gives for a file that another program has open on Windows, or that is write-protected.
_HELD = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY, None)


class _Held(InputError):
    """A part of the earlier result cannot be replaced."""


class Output:
    """A result folder that this job has claimed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.store = folder.absolute() / STORE
        self.maps = self.store / layout.MAPS
        self.psms = self.store / layout.PSMS
        #: Staging lasts for one job. What is in the steps' folders serves the next one too.
        self.staging = self.store / layout.STAGING
        self.steps = self.store / layout.STEPS
        self.earlier = layout.recoverable_record(self.store) or (_LOST if _has_lost_record(self.store) else {})

    def commit(self, record: dict[str, Any], built: Mapping[str, Path], keep: Collection[str] = ()) -> None:
        """Swap in the parts that are ``built`` elsewhere or are in staging. Of the earlier result, ``keep`` stays."""
        fresh = {name: path for name in _PARTS if (path := built.get(name, self.staging / name)).exists()}
        _refuse_foreign_files(self.folder, self.earlier, [*_ALWAYS_OURS, *fresh], fresh)
        for draft in [draft for path in fresh.values() for draft in path.rglob(f"*{DRAFT_SUFFIX}")]:
            remove(draft)
        for name in set(keep) & set(self.earlier.get("datasets", ())) - set(fresh):
            if not self._home(name).exists():
                raise damaged(self._home(name), "the folder is absent")
        kept = [name for name in keep if name not in fresh and self._home(name).exists()]
        earlier: dict[str, list[str]] = self.earlier.get("files", {})
        files = {name: earlier.get(name, []) for name in TEXT_FILES if name in kept}
        with meanwhile(partial(sync_trees, [*fresh.values(), self.maps, self.psms])):
            files |= {name: [_digest(fresh[name])] for name in TEXT_FILES if name in fresh}
        datasets = [schema.name for schema in SCHEMAS if schema.name in (*fresh, *kept)]
        kept += [name for name in TEXT_FILES if name not in (*fresh, *earlier, *_ALWAYS_OURS)]
        moves = {name: path.relative_to(self.store).as_posix() for name, path in fresh.items()}
        for folder in {path.parent for path in fresh.values()} | {self.steps, self.store.parent.parent}:
            with suppress(FileNotFoundError, PermissionError):  # a job may have no steps, or a parent that is closed
                sync(folder)
        write_record(self.store, {"complete": True, "datasets": datasets, "files": files, **record}, _NEXT_RECORD)
        write_record(self.store, {"moves": moves, "kept": kept, "files": files}, _NEXT)
        swap = Swap(self.staging)
        try:
            self.finish_commit(swap)
        except _Held as held:
            swap.take_back()
            self._conclude(self.earlier)
            raise InputError(f"{held} The earlier result is unchanged.") from None

    def finish_commit(self, swap: Swap) -> None:
        """Make the swap that the journal describes, if there is one. Every move can be repeated."""
        journal = read_record(self.store, _NEXT)
        record = read_record(self.store, _NEXT_RECORD)
        if not (journal and record):
            self._forget_journal()
            return
        # While the swap is under way, each text file may be the old one or the new one.
        old_digests = self.earlier.get("files", {})
        either = {name: [*old_digests.get(name, ()), *journal["files"].get(name, ())] for name in TEXT_FILES}
        write_record(self.store, {"complete": False, "files": either})
        places: dict[Path, Path | None] = {}
        if is_report(self.folder / REPORT):
            places[self.folder / REPORT] = None
        for name in _PARTS:
            new = self.store / journal["moves"][name] if name in journal["moves"] else None
            if name not in journal["kept"] and (new is None or new.exists()):
                places[self._home(name)] = new
        for home, new in places.items():
            try:
                swap.replace(home, new)
            except OSError as error:
                if error.errno not in _HELD:
                    raise
                raise _Held(_held(home, error)) from None
        self._conclude(record)

    def _conclude(self, record: dict[str, Any]) -> None:
        """Make this the store's record, once the renames before it are on the disk."""
        sync(self.folder)
        sync(self.store)
        write_record(self.store, record)
        self._forget_journal()
        self.earlier = record

    def _forget_journal(self) -> None:
        for name in (_NEXT, _NEXT_RECORD):
            remove(self.store / name)
        sync(self.store)

    def _home(self, name: str) -> Path:
        return (self.folder if name in TEXT_FILES else self.store) / name


@contextmanager
def claim_output(folder: Path, inputs: Sequence[Path]) -> Iterator[Output]:
    """Take a folder that is new, empty or holds an iontrace result. A job that fails at once leaves no trace."""
    existed = folder.exists()
    try:
        output = check_output(folder, inputs)
        output.store.mkdir(parents=True, exist_ok=True)
        with locked(output.store):
            output = Output(folder)  # another job may have finished since the check
            output.finish_commit(Swap(output.staging))
            is_new = not output.earlier
            if not read_record(output.store):
                output.earlier = output.earlier or {"complete": False}
                write_record(output.store, output.earlier)
            shutil.rmtree(output.staging, ignore_errors=True)
            output.staging.mkdir()
            try:
                yield output
            except BaseException:
                if is_new and not (output.store / _NEXT).exists() and _is_trifling(output):
                    _leave_no_trace(output, existed)
                raise
            finally:
                if not (output.store / _NEXT).exists():
                    shutil.rmtree(output.staging, ignore_errors=True)
    except NoLocks:
        if not output.earlier:
            _leave_no_trace(output, existed)
        raise
    except OSError as error:
        raise unwritable(folder, error) from None
    except PolarsError as error:  # its writers wrap the system's error in one of their own
        if not (code := re.search(r"\(os error (\d+)\)", str(error))):
            raise
        raise unwritable(folder, OSError(int(code[1]), os.strerror(int(code[1])))) from None


def _leave_no_trace(output: Output, folder_existed: bool) -> None:
    shutil.rmtree(output.store, ignore_errors=True)
    if not folder_existed and not any(output.folder.iterdir()):
        output.folder.rmdir()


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
    if error.errno in _HELD and folder.is_file():
        return InputError(_held(folder, error))
    return InputError(f"{folder}: cannot write here: {cause}. Mend that, or choose another --out.")


def _held(path: Path, error: OSError) -> str:
    return (
        f"{path}: this cannot be replaced: {(error.strerror or str(error)).lower()}. "
        "Close any program that has it open, such as Excel, or allow writing to it; then run the same command."
    )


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
        require_empty(folder, ignoring=[STORE] if _is_barely_begun(output.store) else [])
    if not output.earlier.get("was_lost"):  # or else the files are held against the new ones, when those are made
        _refuse_foreign_files(folder, output.earlier, _ALWAYS_OURS, {})
    replaced = {(folder / name).resolve() for name in TEXT_FILES}
    for path in inputs:
        if (path.name in TEXT_FILES or path.is_symlink()) and path.resolve() in replaced:
            raise InputError(f"{path}: this input would be overwritten. Choose another folder for --out.")
    return output


def _is_barely_begun(store: Path) -> bool:
    """A job that was killed before its first record leaves a store with nothing in it."""
    return store.is_dir() and {path.name for path in store.iterdir()} <= {LOCK, layout.ROOT_DRAFT}


def _has_lost_record(store: Path) -> bool:
    return (store / LOCK).exists() and not _is_barely_begun(store)


def _refuse_foreign_files(
    folder: Path, record: dict[str, Any], wanted: Collection[str], fresh: Mapping[str, Path]
) -> None:
    """Nothing is lost with a file that is empty, as after a crash, or that equals the ``fresh`` one."""
    for name in [name for name in TEXT_FILES if name in wanted or record.get("files", {}).get(name)]:
        path = folder / name
        try:
            if not path.exists() or is_as_written(path, record):
                continue
            if path.is_file() and (
                not path.stat().st_size or (name in fresh and _digest(path) == _digest(fresh[name]))
            ):
                continue
        except PermissionError as error:
            raise InputError(_held(path, error)) from None
        cause = "this is not the file that iontrace wrote"
        if record.get("was_lost"):
            cause = "the store has lost its record, and this file is not what the job would write"
        raise InputError(
            f"{path}: {cause}, so it will not be overwritten. Move it away, or choose another folder for --out."
        )


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
