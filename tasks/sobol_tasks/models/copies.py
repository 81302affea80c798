"""The copies of a model's files that a solver gets. It is never handed an original."""

import fcntl
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.files.writing import drafted
from sobol_tasks.models.loading import FileStamp, file_digest, file_stamp

SHARED_FOLDER = "shared"
_FICLONE = 0x40049409  # Linux's request for a reflink; `fcntl` names it only from Python 3.12.
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def private_copy(source: Path, place: Path) -> None:
    """A writable file with the content and times of `source`; a reflink where that can be had."""
    place.unlink(missing_ok=True)  # Never write through a link.
    if not _reflink(source, place):
        shutil.copyfile(source, place)
    status = source.stat()
    os.utime(place, ns=(status.st_atime_ns, status.st_mtime_ns))
    copy_permissions(source, place)


def copy_permissions(source: Path, place: Path) -> None:
    """Those of `source`, and the owner's right to write."""
    place.chmod(source.stat().st_mode & 0o777 | stat.S_IRUSR | stat.S_IWUSR)


class SharedCopies:
    """One read-only copy of each shared file, to which all of a campaign's attempts link.

    Permissions stop neither root nor a solver that changes them, so the copies are also watched.
    """

    def __init__(self, runs: Path) -> None:
        self._folder = runs / SHARED_FOLDER
        self._stamps: dict[Path, FileStamp | None] = {}
        self._sources: dict[Path, Path] = {}

    def link(self, source: Path, digest: str, place: Path) -> None:
        copy = self._folder / digest[:16] / source.name
        if self._stamps.get(copy) is None or self._stamps[copy] != file_stamp(copy):
            self._stamps[copy], self._sources[copy] = _ensure_copy(source, digest, copy), source
        place.unlink(missing_ok=True)
        place.symlink_to(os.path.relpath(copy, place.parent))  # The campaign may be moved.

    def verify(self) -> None:
        """Refuse an attempt during which a shared file changed."""
        for copy, stamp in self._stamps.items():
            if file_stamp(copy) != stamp:
                raise InputError(
                    f"the solver wrote to its shared copy of {self._sources[copy]}, so the run is "
                    "not kept. Your file is unchanged. List it under files instead, which gives "
                    "each attempt a copy of its own.",
                    "shared_files",
                )


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the lock that this file stands for."""
    with path.open("a") as lock:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _ensure_copy(source: Path, digest: str, copy: Path) -> FileStamp | None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    with locked(copy.parent.with_suffix(".lock")):
        if not copy.is_file() or file_digest(copy) != digest:
            with drafted(copy) as draft:
                private_copy(source, draft)
                draft.chmod(draft.stat().st_mode & ~_WRITE_BITS)
        return file_stamp(copy)


def _reflink(source: Path, place: Path) -> bool:
    if sys.platform != "linux":
        return False
    with source.open("rb") as original, place.open("wb") as copy:
        try:
            fcntl.ioctl(copy, _FICLONE, original.fileno())
        except OSError:
            return False
    return True
