"""The Triton kernels, for GPUs. Their code is in `triton_kernels/`, and is imported late."""

import functools
import importlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .plain import Kernels
from .plain.fused import Elementwise

_NO_TRITON = (
    "the GPU kernels need Triton, which comes with torch's CUDA and ROCm builds for Linux. "
    "With any other build: pip install triton."
)


@functools.cache
def lack() -> str | None:
    """Says how to get Triton, or returns None if it is installed."""
    try:
        importlib.import_module("triton")
    except ImportError:
        return _NO_TRITON
    return None


def _launchers(device_type: str) -> Any:
    try:
        launchers = importlib.import_module("torch_genten.triton_kernels")
    except ImportError as error:
        raise ImportError(f"{_NO_TRITON} ({error})") from error
    if device_type == "cpu" and not launchers.INTERPRETED:
        raise ValueError(
            "GENTEN_KERNELS=triton runs CPU tensors in Triton's interpreter, so it needs "
            "TRITON_INTERPRET=1, set before Triton is imported"
        )
    return launchers


class TritonKernels(Kernels):
    """Overrides the passes over the nonzeros. Torch's own GPU kernels suit the other steps."""

    loads_half_precision = True
    packs_in_tiles = False

    def describe(self, device_type: str) -> str:
        if _launchers(device_type).INTERPRETED:
            return "Triton's interpreter"
        return f"Triton on {torch.cuda.get_device_name()}"

    def blocked(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        out: Tensor,
        avoid_atomics: bool = False,
    ) -> None:
        _launchers(out.device.type).blocked(indices, values, factors, mode, out)

    def permuted(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        perm: Tensor | None,
        out: Tensor,
    ) -> None:
        _launchers(out.device.type).permuted(indices, values, factors, mode, perm, out)

    def fused_permuted(
        self,
        step: Elementwise,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        perm: Tensor | None,
        out: Tensor,
    ) -> None:
        launchers = _launchers(out.device.type)
        launchers.fused_permuted(step.name, indices, values, factors, mode, perm, out)

    def cp_values(
        self, indices: Tensor, factors: Sequence[Tensor], weights: Tensor, out: Tensor
    ) -> None:
        _launchers(out.device.type).cp_values(indices, factors, weights, out)
