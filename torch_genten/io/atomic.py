"""Writes a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator

# The seconds to wait after each failed attempt to rename a file on Windows.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 0.0)


def _create_beside(path: str) -> tuple[str, str]:
    """Returns the file that `path` leads to, and a new empty one in the same folder."""
    target = os.path.realpath(path)
    if os.path.isdir(target):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
    if os.path.exists(target) and not (os.path.isfile(target) and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "Not a regular file that may be replaced", path)
    temporary = os.path.join(os.path.dirname(target), f".genten-{secrets.token_hex(6)}.partial")
    try:
        open(temporary, "x").close()
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    return target, temporary


def check_writable(path: str) -> None:
    os.remove(_create_beside(path)[1])


def _replace(temporary: str, target: str) -> None:
    """Renames a file over another, with retries.

    Windows refuses the rename while either file is open, as it may briefly be in a virus scanner.
    """
    for pause in _PAUSES:
        try:
            return os.replace(temporary, target)
        except PermissionError as error:
            if not hasattr(error, "winerror"):
                raise
            time.sleep(pause)
    raise OSError(errno.EACCES, "Another program has it open, or it may not be replaced")


@contextlib.contextmanager
def replacing(path: str) -> Iterator[str]:
    """Yields the name of a file to fill, which then takes the place of `path`."""
    target, temporary = _create_beside(path)
    mode = os.stat(temporary).st_mode
    try:
        yield temporary
        with open(temporary, "rb+") as file:  # Windows syncs only a handle that may write
            os.fsync(file.fileno())
        os.chmod(temporary, mode)  # some writers put a private file in its place
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        _replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), path) from None
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)
