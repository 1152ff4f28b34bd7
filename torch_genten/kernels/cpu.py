"""Launches the C++ MTTKRP and `cp_values` kernels. See `backend.Kernels` for the arguments."""

import enum
from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.machine import core_cache_bytes
from .extension import capability, native


class Atomics(enum.IntEnum):
    """When `blocked` adds atomically, in place of giving each thread a private output."""

    NEVER = 0
    IF_FASTER = 1
    # For comparison with the paper: its version B as published, and its version A.
    ALWAYS = 2
    VERSION_A = 3


def worth_prefetching(matrices: Sequence[Tensor]) -> bool:
    """Prefetching hides trips past the core's own cache, and only costs where there are none."""
    return sum(matrix.nbytes for matrix in matrices) > core_cache_bytes()


def blocked(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    out: Tensor,
    atomics: Atomics | None = None,
) -> None:
    if atomics is None:
        repeatable = torch.are_deterministic_algorithms_enabled()
        atomics = Atomics.NEVER if repeatable else Atomics.IF_FASTER
    prefetch = worth_prefetching([*factors, out])
    native.blocked.default(indices, values, factors, mode, atomics, prefetch, capability(), out)


def permuted(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, perm: Tensor, out: Tensor
) -> None:
    prefetch = worth_prefetching(factors)
    native.permuted.default(indices, values, factors, mode, perm, prefetch, capability(), out)


def cp_values(indices: Tensor, factors: Sequence[Tensor], weights: Tensor, out: Tensor) -> None:
    prefetch = worth_prefetching(factors)
    native.cp_values.default(indices, factors, weights, prefetch, capability(), out)
