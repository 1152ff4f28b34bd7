"""Chooses the kernels for a device."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from . import cpu
from .extension import CAPABILITIES, capability


class Kernels(Protocol):
    """Arguments are trusted, and all but `indices` contiguous. `factors` leaves out `mode`."""

    def blocked(
        self, indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
    ) -> None: ...

    def permuted(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        perm: Tensor,
        out: Tensor,
    ) -> None: ...

    def cp_values(
        self, indices: Tensor, factors: Sequence[Tensor], weights: Tensor, out: Tensor
    ) -> None: ...


def on_host(device: torch.device) -> bool:
    """Whether the C++ kernels serve this device."""
    return device.type == "cpu"


def kernels_for(device: torch.device) -> Kernels:
    if on_host(device):
        return cpu
    raise ValueError(f"there are no kernels for device {device}; use cpu")


def describe_kernels() -> str:
    return f"C++ OpenMP, {CAPABILITIES[capability()]}, {torch.get_num_threads()} threads"
