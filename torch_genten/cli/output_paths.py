"""Checks the files that a command is to write, before any work is done."""

import os
from collections.abc import Iterable

from ..io.atomic import check_writable


def _identity(path: str) -> object:
    """Returns a key that two names of one file share, also where the system ignores case."""
    if os.path.exists(path) and (status := os.stat(path)).st_ino:
        return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def check_outputs(paths: Iterable[str], inputs: Iterable[str]) -> None:
    """Refuses a path that is an input, is named twice, or cannot be written."""
    taken = {_identity(path): "is the input" for path in inputs}
    for path in paths:
        if reason := taken.get(_identity(path)):
            raise ValueError(f"{path} {reason}, and would be overwritten; choose another name")
        taken[_identity(path)] = "is named for two results"
        check_writable(path)
