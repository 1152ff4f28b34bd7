"""The matrix Y of one step: the tensor times the other modes' factors, unfolded along a mode.

Each column of Y takes one column from every other factor. That makes it a column of an MTTKRP, with
factors whose columns are repeated, so a sparse tensor needs no kernel of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ...kernels.allocation import new_empty
from ...tensors.dense import DenseTensor
from ...tensors.sparse import SparseTensor

# An MTTKRP takes this many columns at once, which bounds the copies of the factors.
_PANEL = 32
# Y is kept in memory if it has at most this many entries.
_MOST_ENTRIES = 1 << 26
# A larger Y is also kept if it has at most this many entries for each entry of the factors.
_MOST_PER_FACTOR_ENTRY = 4

Factors = Mapping[int, Tensor]


class Projection(ABC):
    """The projected unfolding Y, of which a solver needs only its products with vectors.

    Its columns run through the other modes' columns, with the last mode varying fastest.
    """

    @abstractmethod
    def transposed_times(self, vectors: Tensor) -> Tensor:
        """Returns Yᵀ `vectors`."""

    @abstractmethod
    def gram(self, vectors: Tensor) -> Tensor:
        """Returns Y Yᵀ `vectors`."""


class InMemory(Projection):
    """Y as a matrix in memory."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return (vectors.T @ self.matrix).T

    def gram(self, vectors: Tensor) -> Tensor:
        return self.matrix @ self.transposed_times(vectors)


def _repeated(tensor: SparseTensor, factors: Factors, columns: Tensor) -> list[Tensor]:
    """Returns the matrices for some choices of one column from each of `factors`.

    The choices are numbered with the last of `factors` fastest. Other modes get ones.
    """
    matrices = [tensor.values.new_ones(()).expand(length, len(columns)) for length in tensor.shape]
    for m, factor in reversed(list(factors.items())):
        rank = factor.shape[1]
        # A product with zeros and ones is exact, and several times as fast as indexing columns.
        choices = (torch.arange(rank, device=factor.device)[:, None] == columns % rank).to(factor)
        matrices[m] = torch.mm(factor, choices, out=new_empty(factor, len(factor), len(columns)))
        columns = columns // rank
    return matrices


def _panels(tensor: SparseTensor, factors: Factors, mode: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields Y in panels: the numbers of some columns, and their MTTKRP along `mode`."""
    count = math.prod(factor.shape[1] for factor in factors.values())
    for columns in torch.arange(count, device=tensor.device).split(_PANEL):
        yield columns, tensor.mttkrp(_repeated(tensor, factors, columns), mode)


class InPanels(Projection):
    """A Y that is too large to hold. Each product makes it anew, a few columns at a time."""

    def __init__(self, tensor: SparseTensor, others: Factors, mode: int) -> None:
        self._panels = lambda: _panels(tensor, others, mode)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return torch.cat([(vectors.T @ panel).T for _, panel in self._panels()])

    def gram(self, vectors: Tensor) -> Tensor:
        result = torch.zeros_like(vectors)
        for _, panel in self._panels():
            result.addmm_(panel, (vectors.T @ panel).T)
        return result


class WithWholeMode(Projection):
    """Y where the tensor's last mode has no factor. It is never formed, as it could be dense."""

    def __init__(self, tensor: SparseTensor, others: Factors, mode: int) -> None:
        self._tensor = tensor
        self._others = others
        self._mode = mode
        self._whole = len(tensor.shape) - 1

    def _by_whole_mode(self, vectors: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        factors = {**self._others, self._mode: vectors}
        return _panels(self._tensor, factors, self._whole)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        products = torch.cat([panel for _, panel in self._by_whole_mode(vectors)], 1)
        return products.view(len(products), -1, vectors.shape[1]).transpose(0, 1).flatten(0, 1)

    def gram(self, vectors: Tensor) -> Tensor:
        result = torch.zeros_like(vectors)
        count = vectors.shape[1]
        for columns, panel in self._by_whole_mode(vectors):
            matrices = _repeated(self._tensor, {**self._others, self._mode: vectors}, columns)
            matrices[self._whole] = panel
            result.index_add_(1, columns % count, self._tensor.mttkrp(matrices, self._mode))
        return result


def project(tensor: SparseTensor | DenseTensor, factors: Factors, mode: int) -> Projection:
    """Returns Y along `mode`. Every mode has a factor, but perhaps the last of a sparse tensor."""
    others = {m: factors[m] for m in sorted(factors) if m != mode}
    if isinstance(tensor, DenseTensor):
        return InMemory(_dense_product(tensor.entries, others).movedim(mode, 0).flatten(1))
    if len(factors) < len(tensor.shape):
        return WithWholeMode(tensor, others, mode)
    size = tensor.shape[mode], math.prod(factor.shape[1] for factor in others.values())
    in_factors = sum(factor.numel() for factor in factors.values())
    if math.prod(size) > max(_MOST_ENTRIES, _MOST_PER_FACTOR_ENTRY * in_factors):
        return InPanels(tensor, others, mode)
    matrix = new_empty(tensor.values, *size)
    panels = _panels(tensor, others, mode)
    for part, (_, panel) in zip(matrix.split(_PANEL, 1), panels, strict=True):
        part.copy_(panel)
    return InMemory(matrix)


def _dense_product(entries: Tensor, factors: Factors) -> Tensor:
    """Multiplies along the mode that shrinks most first. The tensor is read in place."""
    for m in sorted(factors, key=lambda m: factors[m].shape[1] / len(factors[m])):
        shape = entries.shape
        blocks = entries.reshape(math.prod(shape[:m]), shape[m], -1)
        if blocks.shape[2] == 1:
            product = blocks.squeeze(2) @ factors[m]
        else:
            product = factors[m].T.expand(len(blocks), -1, -1).bmm(blocks)
        entries = product.view(*shape[:m], -1, *shape[m + 1 :])
    return entries
