"""Writing a result without ever costing the user a file.

A job builds everything in a staging folder and swaps it in at the end. Until then, an earlier result in
the same folder stays whole.
"""

import hashlib
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import locket

from iontrace.errors import InputError, listing
from iontrace.schema import SCHEMAS
from iontrace.store.layout import LOCK, MAPS, STAGING, STORE, read_record, write_record

TEXT_FILES = ("proteins.tsv", "ions.tsv", "evidence.tsv", "features.tsv")
#: Left by file managers in folders that look empty.
_CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


class Output:
    """A result folder that this job has claimed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.store = folder.absolute() / STORE
        self.maps, self.staging = self.store / MAPS, self.store / STAGING
        self.earlier = read_record(self.store) or {}

    def commit(self, record: dict[str, Any], *, maps: Collection[str] | None, keep: Collection[str] = ()) -> None:
        """Swap in what is staged. Of the earlier result, ``keep`` and ``maps`` stay; None keeps all maps."""
        _refuse_foreign_files(self.folder, self.earlier)
        staged = {name: [_digest(path)] for name in TEXT_FILES if (path := self.staging / name).exists()}
        earlier: dict[str, list[str]] = self.earlier.get("files", {})
        either = {name: earlier.get(name, []) + staged.get(name, []) for name in TEXT_FILES}
        write_record(self.store, complete=False, files=either)

        homes = {schema.name: self.store for schema in SCHEMAS} | dict.fromkeys(TEXT_FILES, self.folder)
        for name, home in homes.items():
            if name not in keep and (home / name).exists():
                (home / name).rename(self.staging / f"{name}.old")
            if (self.staging / name).exists():
                (self.staging / name).rename(home / name)
        datasets = [schema.name for schema in SCHEMAS if (self.store / schema.name).exists()]
        files = {name: digests for name, digests in earlier.items() if name in keep} | staged
        write_record(self.store, complete=True, datasets=datasets, files=files, **record)
        if maps is not None:
            for file in self.maps.glob("*"):
                if file.name not in maps:
                    file.unlink()


@contextmanager
def claim_output(folder: Path, inputs: Sequence[Path]) -> Iterator[Output]:
    """Take a folder that is new, empty or holds an iontrace result. A job that fails at once leaves no trace."""
    existed = folder.exists()
    try:
        output = _check(folder, inputs)
        output.store.mkdir(parents=True, exist_ok=True)
        with _locked(output.store):
            output = Output(folder)  # another job may have finished since the check
            if not output.earlier:
                write_record(output.store, complete=False)
            shutil.rmtree(output.staging, ignore_errors=True)
            output.staging.mkdir()
            try:
                yield output
            except BaseException:
                if not output.earlier and not any(output.maps.glob("*")):
                    shutil.rmtree(output.store, ignore_errors=True)
                    if not existed and not any(folder.iterdir()):
                        folder.rmdir()
                raise
            finally:
                shutil.rmtree(output.staging, ignore_errors=True)
    except OSError as error:
        raise unwritable(folder, error) from None


def unwritable(folder: Path, error: OSError) -> InputError:
    cause = (error.strerror or str(error)).lower()
    return InputError(f"{folder}: cannot write here: {cause}. Mend that, or choose another --out.")


def require_empty(folder: Path, ignoring: Collection[str] = ()) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Choose a new or empty folder for --out.")
    if others := sorted({path.name for path in folder.glob("*")} - _CLUTTER - set(ignoring)):
        raise InputError(
            f"{folder}: the output folder holds something else ({listing(others, 3)}). "
            "Choose a new or empty folder for --out."
        )


def _check(folder: Path, inputs: Sequence[Path]) -> Output:
    output = Output(folder)
    if not output.earlier:
        # A job that was killed before its first record leaves a store with nothing in it.
        barely_begun = output.store.is_dir() and {p.name for p in output.store.iterdir()} <= {
            LOCK,
            "zarr.json.partial",
        }
        require_empty(folder, ignoring=[STORE] if barely_begun else [])
    _refuse_foreign_files(folder, output.earlier)
    replaced = {(folder / name).resolve() for name in TEXT_FILES}
    for path in inputs:
        if path.resolve() in replaced:
            raise InputError(f"{path}: this input would be overwritten. Choose another folder for --out.")
    return output


def _refuse_foreign_files(folder: Path, record: dict[str, Any]) -> None:
    for name in TEXT_FILES:
        path = folder / name
        if path.exists() and (path.is_dir() or _digest(path) not in record.get("files", {}).get(name, ())):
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
