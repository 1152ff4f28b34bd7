"""A dense tensor, as the solvers use it."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels.allocation import copy_of
from ..kernels.precision import float64_device, in_working_dtype
from ..kernels.sorting import steps_of
from ..support import checks
from .base import Multiply, StoredTensor, ValueMap, Workspace
from .dimension_tree import DimensionTree

# The products of several blocks with some vectors are held at once, up to this many entries.
_PRODUCT_ENTRIES = 1 << 20


@dataclass(frozen=True)
class DenseTensor(StoredTensor):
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
        return DimensionTree(self.entries, [copy_of(f, self.entries.dtype) for f in factors])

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
