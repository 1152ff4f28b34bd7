"""Keeps a solver's matrix products at the precision of their arguments, whatever the user has set.

A fit is a small difference of large sums. In TF32 it can read 1 where it is 0.995.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from .precision import under_autocast

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
_EXACT = ("ieee", "none")


@contextlib.contextmanager
def _exact_float32() -> Iterator[None]:
    """Torch has an older and a newer setting for this, and raises in places if they disagree."""
    newer = [backend.fp32_precision for backend in _BACKENDS]
    if all(setting in _EXACT for setting in newer):
        yield
        return
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # only the newer one has been set
        older = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, setting in zip(_BACKENDS, newer, strict=True):
            # One that was inherited must go on following its parent.
            backend.fp32_precision = "none"
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting


class _SharedByThreads:
    """The settings belong to the process, so the last solver to end puts them back."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(_exact_float32())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


without_tf32 = _SharedByThreads()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turns off autocast, TF32 and its like on CPUs, for the length of a block."""
    autocast = torch.autocast(device.type, enabled=False) if under_autocast(device) else None
    with without_tf32, autocast or contextlib.nullcontext():
        yield
