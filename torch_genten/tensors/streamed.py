"""A sparse tensor plus a CP model, whose sum is never formed.

In `update`, the model stands for the past of a stream. In centring, it subtracts the means.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels.allocation import copy_of
from ..kernels.sweep import Pass
from ..support.arithmetic import gram_product
from .base import ExtendedTensor, Multiply, ValueMap, Workspace
from .coo import without
from .sparse import SparseTensor


@dataclass(frozen=True)
class StreamedTensor(ExtendedTensor[SparseTensor]):
    """The sum of the new nonzeros, which are `stored`, and of the model `(weights, factors)`."""

    weights: Tensor
    factors: Sequence[Tensor]

    def map_values(self, function: ValueMap) -> Self:
        weights = function(self.weights)
        factors = [factor.to(weights.dtype) for factor in self.factors]
        return dataclasses.replace(super().map_values(function), weights=weights, factors=factors)

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        return _StreamedWorkspace(self, [copy_of(f, self.weights.dtype) for f in factors])

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        for mode, of_stored in enumerate(self.stored.unfolding_grams(dtype)):
            rows = self.factors[mode] * self.weights
            others = gram_product(without(self.factors, mode))
            crossed = self.stored.mttkrp(self.factors, mode) + rows @ others / 2
            yield functools.partial(_times_gram, of_stored, rows, crossed)


def _times_gram(of_stored: Multiply, rows: Tensor, crossed: Tensor, vectors: Tensor) -> Tensor:
    """Multiplies vectors by the Gram matrix of an unfolding of the sum.

    That unfolding is S + B Kᵀ, where S is the sparse part's, B is `rows`, and K is the Khatri-Rao
    product of the model's other factors. Its Gram matrix is S Sᵀ + C Bᵀ + B Cᵀ, where C = S K + B
    KᵀK / 2 is `crossed`.
    """
    rows, crossed = (matrix.to(vectors.device).to(vectors.dtype) for matrix in (rows, crossed))
    return of_stored(vectors) + crossed @ (rows.T @ vectors) + rows @ (crossed.T @ vectors)


class _StreamedWorkspace(Workspace):
    def __init__(self, tensor: StreamedTensor, matrices: Sequence[Tensor]) -> None:
        super().__init__(matrices, matrices[0].shape[1], [None] * len(matrices))
        self._tensor = tensor
        # By mode, a cache of the tensor's own factor, transposed, times the working factor. An
        # entry is dropped after its mode's MTTKRP, since the working factor then changes.
        self._overlaps: dict[int, Tensor] = {}

    def _overlap(self, mode: int) -> Tensor:
        if mode not in self._overlaps:
            self._overlaps[mode] = self._tensor.factors[mode].T @ self.factors[mode]
        return self._overlaps[mode]

    def _plan(self, mode: int, out: Tensor) -> list[Pass]:
        return [(functools.partial(self._multiply, mode), out)]

    def _multiply(self, mode: int, out: Tensor) -> None:
        others = (self._overlap(m) for m in range(len(self.factors)) if m != mode)
        mix = functools.reduce(torch.mul, others, self._tensor.weights[:, None])
        of_new = self._tensor.stored.mttkrp(self.factors, mode)
        torch.addmm(of_new, self._tensor.factors[mode], mix, out=out)
        self._overlaps.pop(mode, None)
