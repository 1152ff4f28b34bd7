"""Stored entries, laid out for the solvers that evaluate the model at each of them."""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

from torch import Tensor

from ..kernels import kernels_for
from ..kernels.allocation import new_empty
from ..kernels.plain.fused import Elementwise
from .base import ValueMap
from .coo import Coo, coalesce
from .layouts.sorted_copies import SortedCopies
from .layouts.tiled import Tiled


def padded_matrix(like: Tensor, rows: int, rank: int) -> Tensor:
    """Returns (rows, rank) zeros, as a view of rows that are padded to suit the cache."""
    width = kernels_for(like.device).padded_rank(rank, like.dtype)
    return new_empty(like, rows, width).zero_()[:, :rank]


def padded_copy(matrix: Tensor) -> Tensor:
    """Copies a matrix into the form of `padded_matrix`."""
    return padded_matrix(matrix, *matrix.shape).copy_(matrix)


def with_padding(matrix: Tensor) -> Tensor:
    """Returns the contiguous matrix of which `padded_matrix` gave a view."""
    rows, rank = matrix.shape
    width = matrix.stride(0)
    return matrix if width == rank else matrix.as_strided((rows, width), (width, 1))


class Entries:
    """Entries in the packed layout, but never folded, since each needs the model's value.

    Every matrix that the methods take must come from `padded_matrix`.

    Attributes:
        coo: the entries, in the layout's order.
    """

    def __init__(self, coo: Coo, rank: int) -> None:
        """Takes entries in any order, each coordinate once. `rank` is a hint for speed."""
        self._kernels = kernels_for(coo.values.device)
        tiled = coo.nnz and self._kernels.packs_in_tiles
        self._layout = Tiled.of(coo, rank) if tiled else SortedCopies.of(coalesce(coo))
        self._scratch: dict[int, Tensor | None] = {}
        self.coo = self._layout.stored

    def map_values(self, function: ValueMap) -> Self:
        """Returns the same layout with other values."""
        twin = copy.copy(self)
        twin._layout = self._layout.map_values(function)
        twin._scratch = {}
        twin.coo = twin._layout.stored
        return twin

    def mttkrp(
        self, step: Elementwise, factors: Sequence[Tensor], mode: int, out: Tensor
    ) -> Tensor:
        """Overwrites `out` with the sum over each slice of the terms of `step`, and returns it."""
        matrices, padded = [with_padding(factor) for factor in factors], with_padding(out)
        if isinstance(self._layout, SortedCopies):
            self._layout.fused(step, matrices, mode, padded)
            return out
        width = padded.shape[1]
        if width not in self._scratch:
            self._scratch = {width: self._layout.scratch(padded)}
        self._layout.fused(step, matrices, mode, padded, self._scratch[width])
        return out

    def model_values(self, factors: Sequence[Tensor]) -> Tensor:
        """Evaluates a model with weights of 1 at each entry of `coo`."""
        return self.coo.model_values([with_padding(factor) for factor in factors])

    def evaluated(self, factors: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields for each batch the model's values, which may be overwritten, and the data."""
        yield self.model_values(factors), self.coo.values

    def borrowed(self, matrices: Sequence[Tensor]) -> Sequence[Tensor]:
        """Takes a matrix like each factor, and returns the ones that `batches` index."""
        return matrices

    def batches(self) -> Iterator[Coo]:
        """Yields the entries. On disk there are several batches, each valid until the next."""
        yield self.coo
