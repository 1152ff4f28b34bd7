"""A whole forward or backward pass in one call of the extension; see csrc/python_partials.h."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..support.machine import core_cache_bytes, memory_bytes
from . import extension
from .choice import kernels_for
from .cpp import CppKernels, allowed_atomics


def serves_device(tensor: Tensor) -> bool:
    """Says whether `partials` can serve this tensor's device. Only the CPU has that path."""
    return tensor.is_cpu


def partials(
    allocate: Callable[..., Tensor],
    indices: Tensor,
    values: Tensor | None,
    weights: Tensor | None,
    factors: Sequence[Tensor],
    wanted: Sequence[int],
) -> list[Tensor] | None:
    """Returns the derivatives that `ops/partials.py` describes, from unchecked arguments.

    It returns None if they are bad, or are anything but plain CPU tensors in float32 or float64, or
    if the C++ kernels are not in use. `allocate(shape, strides, dtype)` makes each result.
    """
    if extension.LACK or not indices.is_cpu:
        return None
    capability = extension.BEST_CAPABILITY
    if extension.module.environment_chooses():
        if not isinstance(kernels_for(indices.device), CppKernels):
            return None
        capability = extension.capability()
    return extension.module.partials(
        allocate, indices, values, weights, factors, wanted,
        torch.get_num_threads(), capability, allowed_atomics(), core_cache_bytes(), memory_bytes(),
    )  # fmt: skip
