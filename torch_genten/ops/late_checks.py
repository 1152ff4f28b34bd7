"""Checks indices on a GPU without waiting for it, so that a training step never stalls.

The kernels get indices that have been forced into range, so a bad one is never followed. The result
is then NaN, and the check's outcome is copied to the host, where a later call finds it and raises.
A CUDA graph is replayed without Python, so there the GPU asserts, as for `torch.nn.Embedding`.
"""

import atexit
import collections
import contextlib
import threading
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import devices
from ..kernels.plain.coordinates import IndexFacts, summarise_indices
from ..support.alerts import warn
from .torch_private import assert_on_device


class _Pending(NamedTuple):
    """A check in flight. `summary` is from `summarise_indices`, and is valid after `arrival`."""

    summary: Tensor
    arrival: Any
    shape: Sequence[int]
    device: torch.device

    def fault(self) -> Exception | None:
        numbers, order = self.summary.tolist(), len(self.shape)
        earlier = f"in an earlier call on {self.device}, whose result holds NaN,"
        for mode, length in enumerate(self.shape):
            for index in (numbers[mode], numbers[order + mode]):
                if not 0 <= index < length:
                    return IndexError(
                        f"{earlier} indices[{mode}] had {index}, "
                        f"out of range for mode {mode}, which has length {length}"
                    )
        if not all(IndexFacts.of(numbers, self.shape)):
            return ValueError(f"{earlier} perm was no permutation that sorts the mode's indices")
        return None


_pending: collections.deque[_Pending] = collections.deque()
_lock = threading.Lock()


class Guarded(NamedTuple):
    """Indices that are safe to follow, and a flag for whether they or their `perm` were bad."""

    indices: Tensor
    bad: Tensor

    def poisoned(self, numbers: Tensor) -> Tensor:
        return numbers.masked_fill(self.bad, torch.nan)


def are_wanted(device: torch.device, operands: Iterable[Tensor | None]) -> bool:
    """Says whether a call is part of training or of a capture, on a device that queues its work."""
    if not devices.has_streams(device):
        return False
    return devices.is_capturing(device) or any(t is not None and t.requires_grad for t in operands)


def guard(indices: Tensor, shape: Sequence[int], perm: Tensor | None, mode: int) -> Guarded:
    """Clamps the indices into range, and starts their check without waiting for its outcome.

    There must be at least one coordinate, and every length in `shape` must be at least 1.
    """
    safe = torch.empty_like(indices, memory_format=torch.contiguous_format)
    for row, length, out in zip(indices, shape, safe, strict=True):
        torch.clamp(row, 0, min(length - 1, torch.iinfo(row.dtype).max), out=out)
    bad, summary = (safe != indices).any(), summarise_indices(indices, perm, mode)
    if perm is not None:
        bad |= ~summary[-2:].all()
    if devices.is_capturing(indices.device):
        assert_on_device(~bad, "torch_genten: an index is out of range, or perm does not sort them")
    else:
        _pending.append(_Pending(*devices.send_to_host(summary), shape, indices.device))
    return Guarded(safe, bad)


def raise_earlier_fault(device: torch.device) -> None:
    """Raises if an earlier call's check has finished and failed. Otherwise it does not wait."""
    if _pending and not devices.is_capturing(device) and (fault := _first_fault(wait=False)):
        # Discard later faults, which belong to the same training step or follow from its NaN.
        while _first_fault(wait=True):
            pass
        raise fault


def _first_fault(*, wait: bool) -> Exception | None:
    with _lock:
        while _pending and (wait or _pending[0].arrival.query()):
            if wait:
                _pending[0].arrival.synchronize()
            if fault := _pending.popleft().fault():
                return fault
    return None


@atexit.register
def _warn_of_a_last_fault() -> None:
    # The GPU may be beyond reach by now, as in a forked child.
    with contextlib.suppress(RuntimeError):
        if fault := _first_fault(wait=True):
            warn(str(fault))
