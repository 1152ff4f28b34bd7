"""Chooses the kernels for a device."""

import functools
import importlib
import os
from collections.abc import Sequence
from typing import Any, Protocol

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
    """Whether the C++ kernels serve this device. If not, all work takes the GPU's route."""
    if device.type != "cpu":
        return False
    choice = os.environ.get("GENTEN_KERNELS", "")
    if choice not in ("", "triton"):
        raise ValueError(f"GENTEN_KERNELS is {choice!r}; set it to triton, or leave it unset")
    return not choice


@functools.cache
def triton_kernels() -> Any:
    try:
        importlib.import_module("triton")
    except ImportError as error:
        raise ImportError(
            "torch-genten's GPU kernels need Triton, which comes with torch's CUDA and ROCm builds "
            "for Linux. With any other build: pip install triton"
        ) from error
    return importlib.import_module("torch_genten.triton_kernels")


def kernels_for(device: torch.device) -> Kernels:
    if on_host(device):
        return cpu
    if device.type not in ("cuda", "cpu"):
        raise ValueError(f"there are no kernels for device {device}; use cpu or cuda")
    kernels = triton_kernels()
    if device.type == "cpu" and not kernels.INTERPRETED:
        raise ValueError(
            "GENTEN_KERNELS=triton runs CPU tensors in Triton's interpreter, so it needs "
            "TRITON_INTERPRET=1, set before Triton is imported"
        )
    return kernels


def describe_kernels() -> str:
    gpu = f"Triton on {torch.cuda.get_device_name()}" if torch.cuda.is_available() else "no GPU"
    if kernels_for(torch.device("cpu")) is not cpu:
        return f"Triton's interpreter on the CPU; {gpu}"
    return f"C++ OpenMP, {CAPABILITIES[capability()]}, {torch.get_num_threads()} threads; {gpu}"
