"""Keeps a solver's matrix products at the precision of their arguments, whatever the user has set.

The fit is computed as a small difference of large sums. With TF32 products, a true fit of 0.995 can
come out as 1.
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
    """Makes float32 matrix products use full precision for the length of a block.

    Torch has an older global setting for this, and a newer one for each backend. It raises in
    places if they disagree, so both are saved and restored.
    """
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
            # Try "none" first, so that a setting that was inherited goes on following its parent.
            backend.fp32_precision = "none"
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting


class _SharedByThreads:
    """Holds `_exact_float32` for as long as any thread is in the block.

    The settings are global to the process, so only the last solver to end may restore them.
    """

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
