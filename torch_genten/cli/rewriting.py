"""Replaces a file that was read earlier, unless another command has replaced it since."""

import contextlib
import os
from collections.abc import Iterator

# How long to wait for another command's lock, which is held only while the file is written.
_WAIT_SECONDS = 30


def version_of(path: str) -> tuple[int, ...]:
    """Returns numbers that change whenever the file is replaced."""
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns


@contextlib.contextmanager
def still_at(version: tuple[int, ...], path: str) -> Iterator[None]:
    """Checks that a file has this version, and keeps other commands from writing it meanwhile."""
    import filelock  # imported late, since it would slow every command's start

    # A lock file is used, since the system's own locks do not work across all network drives.
    lock = filelock.SoftFileLock(f"{os.path.realpath(path)}.lock", timeout=_WAIT_SECONDS)
    try:
        with lock:
            if version_of(path) != version:
                raise ValueError(
                    f"{path} has been changed since this command read it, so nothing was written; "
                    "run the command again"
                )
            yield
    except filelock.Timeout:
        raise ValueError(
            f"another command is writing {path}; if none is running, delete {lock.lock_file}"
        ) from None
