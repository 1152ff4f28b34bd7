"""A stream as least squares sees it: a CP model that stands for the past, plus new nonzeros."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels.allocation import copy_of
from .base import Multiply, SolverTensor, ValueMap, Workspace
from .sparse import SparseTensor


@dataclass(frozen=True)
class StreamedTensor(SolverTensor):
    """The sum of `new` and of the model `(weights, factors)`. `values` are those of `new` alone."""

    shape: tuple[int, ...]
    new: SparseTensor
    weights: Tensor
    factors: Sequence[Tensor]

    @property
    def values(self) -> Tensor:
        return self.new.values

    def coordinates(self, positions: Tensor) -> Tensor:
        return self.new.coordinates(positions)

    def map_values(self, function: ValueMap) -> Self:
        weights = function(self.weights)
        factors = [factor.to(weights.dtype) for factor in self.factors]
        new = self.new.map_values(function)
        return dataclasses.replace(self, new=new, weights=weights, factors=factors)

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        return _StreamedWorkspace(self, [copy_of(f, self.weights.dtype) for f in factors])

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        raise ValueError("a stream goes on from its model, and takes no SVD start")


class _StreamedWorkspace(Workspace):
    def __init__(self, tensor: StreamedTensor, matrices: Sequence[Tensor]) -> None:
        super().__init__(matrices, matrices[0].shape[1], [None] * len(matrices))
        self._tensor = tensor
        # For each mode whose factor has not changed since, the past's factor transposed times it.
        self._overlaps: dict[int, Tensor] = {}

    def _overlap(self, mode: int) -> Tensor:
        if mode not in self._overlaps:
            self._overlaps[mode] = self._tensor.factors[mode].T @ self.factors[mode]
        return self._overlaps[mode]

    def _multiply(self, mode: int, out: Tensor) -> None:
        others = (self._overlap(m) for m in range(len(self.factors)) if m != mode)
        mix = functools.reduce(torch.mul, others, self._tensor.weights[:, None])
        of_new = self._tensor.new.mttkrp(self.factors, mode)
        torch.addmm(of_new, self._tensor.factors[mode], mix, out=out)
        self._overlaps.pop(mode, None)
