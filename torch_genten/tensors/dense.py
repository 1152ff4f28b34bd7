"""A dense tensor, as the solvers use it."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.allocation import copy_of, new_empty
from ..kernels.precision import float64_device, in_working_dtype
from ..kernels.sorting import steps_of
from ..ops import dense
from ..support import checks
from .base import Multiply, SolverTensor, ValueMap, Workspace

# The products of several blocks with some vectors are held at once, up to this many entries.
_PRODUCT_ENTRIES = 1 << 20


@dataclass(frozen=True)
class DenseTensor(SolverTensor):
    shape: tuple[int, ...]
    entries: Tensor

    @classmethod
    def of(cls, x: Tensor) -> Self:
        checks.check_order("x", x.dim())
        checks.check_real("x", x.dtype)
        return cls(tuple(x.shape), in_working_dtype(x.detach()).contiguous())

    @property
    def values(self) -> Tensor:
        return self.entries.view(-1)

    def coordinates(self, positions: Tensor) -> Tensor:
        steps = steps_of(self.shape, range(len(self.shape)))
        return torch.stack([positions // s % n for s, n in zip(steps, self.shape, strict=True)])

    def map_values(self, function: ValueMap) -> Self:
        return dataclasses.replace(self, entries=function(self.entries))

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        factors = [copy_of(factor, self.entries.dtype) for factor in factors]
        split = dense.balanced_split(self.shape)
        kernels = kernels_for(self.entries.device)
        products: dict[bool, Tensor] = {}
        partial, ready = self.entries, None

        def matmul(side: bool, first: Tensor, second: Tensor) -> Tensor:
            if side not in products:
                products[side] = new_empty(first, len(first), second.shape[1])
            kernels.matmul(first, second, products[side])
            return products[side]

        def mttkrp(mode: int, out: Tensor) -> None:
            nonlocal partial, ready
            left = mode < split
            # A side's partial result holds until a factor of the other side changes.
            if ready != left:
                multiply, ready = functools.partial(matmul, left), left
                partial = dense.contract_other_side(self.entries, factors, split, left, multiply)
            side, position = dense.side_of(mode, split)
            out.copy_(dense.contract_within_side(partial, factors[side], position))

        return Workspace(factors, factors[0].shape[1], [None] * len(factors), mttkrp)

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        entries = self.entries.to(float64_device(self.entries.device)).to(dtype)
        for mode, length in enumerate(self.shape):
            blocks = entries.view(math.prod(self.shape[:mode]), length, -1)
            yield functools.partial(
                _gram, blocks.permute(2, 1, 0) if blocks.shape[2] == 1 else blocks
            )


def _gram(blocks: Tensor, vectors: Tensor) -> Tensor:
    """Returns X Xᵀ `vectors`, where X is the matrices of `blocks` side by side."""
    result = torch.zeros_like(vectors)
    for part in blocks.split(max(_PRODUCT_ENTRIES // vectors.numel(), 1)):
        result += part.bmm(vectors.T.expand(len(part), -1, -1).bmm(part).mT).sum(0)
    return result
