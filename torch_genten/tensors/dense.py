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
from .base import Batches, Multiply, StoredTensor, ValueMap, Workspace
from .dimension_tree import DimensionTree

# A temporary result, such as the products of some blocks with vectors, has at most about this many
# entries.
_PRODUCT_ENTRIES = 1 << 20
# Up to this length of a mode, one pass that forms X Xᵀ is faster than several products with it.
_FORMED_LENGTH = 384
# That pass takes this many entries at a time, so that they stay in the cache.
_FORMED_ENTRIES = 1 << 17


@dataclass(frozen=True)
class DenseTensor(StoredTensor):
    shape: tuple[int, ...]
    entries: Tensor
    # A copy in float32 would need half as much memory again as the tensor.
    keeps_precision = True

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

    def batches(self) -> Batches:
        # List the nonzeros once for all passes, but only if that list is no larger than the tensor.
        count = sum(int(part.count_nonzero()) for part in self.values.split(_PRODUCT_ENTRIES))
        if 2 * (len(self.shape) + 1) * count > self.nnz:
            return super().batches()
        positions = self.values.nonzero().squeeze(1)
        return [(self.coordinates(positions), self.values[positions])]

    def map_values(self, function: ValueMap) -> Self:
        return dataclasses.replace(self, entries=function(self.entries))

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        return DimensionTree(self.entries, [copy_of(f, self.entries.dtype) for f in factors])

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        entries = self.entries.to(float64_device(self.entries.device)).to(dtype)
        for mode, length in enumerate(self.shape):
            blocks = entries.view(math.prod(self.shape[:mode]), length, -1)
            blocks = blocks.permute(2, 1, 0) if blocks.shape[2] == 1 else blocks
            if length <= _FORMED_LENGTH:
                yield _formed_gram(blocks).mm
            else:
                yield functools.partial(_gram, blocks)


def _parts(blocks: Tensor, entries: int, height: int) -> Iterator[Tensor]:
    """Splits a stack of matrices, by matrices and by columns, into parts of bounded size.

    A part would have at most about `entries` numbers if its matrices had `height` rows.
    """
    for columns in blocks.split(max(entries // height, 1), 2):
        yield from columns.split(max(entries // (height * columns.shape[2]), 1))


def _formed_gram(blocks: Tensor) -> Tensor:
    """Returns X Xᵀ, where X is the matrices of `blocks` side by side."""
    length = blocks.shape[1]
    gram = blocks.new_zeros(length, length)
    for part in _parts(blocks, _FORMED_ENTRIES, length):
        side_by_side = part.transpose(0, 1).reshape(length, -1)
        gram.addmm_(side_by_side, side_by_side.T)
    return gram


def _gram(blocks: Tensor, vectors: Tensor) -> Tensor:
    """Returns X Xᵀ `vectors`, without forming X Xᵀ."""
    result = torch.zeros_like(vectors)
    for part in _parts(blocks, _PRODUCT_ENTRIES, vectors.shape[1]):
        for few in part.split(max(_PRODUCT_ENTRIES // vectors.numel(), 1)):
            result += few.bmm(vectors.T.expand(len(few), -1, -1).bmm(few).mT).sum(0)
    return result
