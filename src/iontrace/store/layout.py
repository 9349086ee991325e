"""Where things are in a result folder, and the record that says whether it is complete."""

import hashlib
import json
import os
from functools import cache
from pathlib import Path
from stat import S_ISDIR
from typing import Any

from iontrace.errors import InputError
from iontrace.io.run_formats import parts_of
from iontrace.paths import PathLike, local_path
from iontrace.store.durable import sync

FORMAT_VERSION = 3
STORE = "store.zarr"
STAGING = "staging"
STEPS = "steps"
LOCK = "lock"
#: Folders of files that are named by their inputs, and outlive the job that wrote them.
MAPS = "maps"
PSMS = "psms"
#: What `add` needs besides the datasets.
COHORT = "cohort.record"
NORMALIZER = "normalizer.record"
STUDY = "study.record"
SURPLUS = "surplus"
ROOT = "zarr.json"
#: The record again, from which a job restores one that was lost.
ROOT_COPY = f"{ROOT}.copy"
ROOT_DRAFT = f"{ROOT}.partial"
START_ANEW = "Restore it, or start anew in another folder."


def fingerprint(*parts: object) -> str:
    """A short digest of JSON-like values."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True, default=str).encode(), digest_size=16).hexdigest()


def file_fingerprint(path: Path) -> str:
    """Changes when the file is moved or rewritten. Hashing terabytes of runs would cost as much as reading them."""
    try:
        status = path.stat()
        if S_ISDIR(status.st_mode) and (parts := parts_of(path)):
            return fingerprint([file_fingerprint(part) for part in parts])
    except OSError:  # its reader will say why
        return fingerprint(str(path))
    return fingerprint(os.path.realpath(path), status.st_size, status.st_mtime_ns)


@cache
def code_fingerprint() -> str:
    """Of iontrace's own source. The version alone would not tell two installs from git apart."""
    package = Path(__file__).parent.parent
    digest = hashlib.blake2b(digest_size=16)
    for source in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def read_record(store: Path, name: str = ROOT) -> dict[str, Any] | None:
    """The store's record, finished or not; None if this is no iontrace store."""
    try:
        record = json.loads((store / name).read_bytes())["attributes"]["iontrace"]
        version = int(record["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{store}: the store has format version {version}, and this iontrace reads up to {FORMAT_VERSION}. "
            "Upgrade iontrace."
        )
    return record


def recoverable_record(store: Path) -> dict[str, Any] | None:
    """The record as it will be once a job has claimed the store."""
    return read_record(store) or read_record(store, ROOT_COPY)


def write_record(store: Path, record: dict[str, Any], name: str = ROOT) -> None:
    """It is on the disk when this returns."""
    attributes = {"iontrace": {"format_version": FORMAT_VERSION, **record}}
    text = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=2)
    draft = store / ROOT_DRAFT
    for target in (ROOT_COPY, ROOT) if name == ROOT else (name,):
        draft.write_bytes(text.encode())
        sync(draft)
        draft.replace(store / target)
    sync(store)


def _lost_record(store: Path) -> InputError:
    command = "command that last wrote it" if read_record(store, ROOT_COPY) else "`iontrace run` or `lfq` that made it"
    return InputError(
        f"{store / ROOT}: the store is damaged (its record cannot be read). Run the {command} again, which mends it."
    )


def finished_store(path: PathLike) -> tuple[Path, dict[str, Any]]:
    """Find the store in a result folder, or take the store itself, and insist that it is complete."""
    path = local_path(path)
    store = path / STORE if (path / STORE).is_dir() else path
    record = read_record(store)
    if record is None:
        if (store / LOCK).exists() and any((store / name).exists() for name in (ROOT, ROOT_COPY, STEPS)):
            raise _lost_record(store)
        cause = "holds no iontrace result" if path.is_dir() else "is no folder"
        raise InputError(f"{path}: this {cause}. Give the --out folder of `iontrace run` or `iontrace lfq`.")
    if not record.get("complete"):
        raise InputError(f"{path}: the result is unfinished. Run the command that made it again.")
    return store, record
