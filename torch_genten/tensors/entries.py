"""Stored entries, laid out for the solvers that evaluate the model at each of them."""

import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from ..kernels import kernels_for, sorting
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
    """Entries in the packed layout, for passes that need the model's value at each one.

    For that reason the layout is never a folded one. Every matrix that the methods take must come
    from `padded_matrix`.

    Attributes:
        coo: the entries, in the layout's order.
        weights: one for each of those, or None if all are 1.
    """

    def __init__(
        self, coo: Coo, rank: int, weights: Tensor | None = None, unstored_weight: float = 0.0
    ) -> None:
        """Takes entries in any order, each coordinate once. `rank` is a hint for speed.

        A caller may count every cell as a zero of weight `unstored_weight`, by a formula of its
        own. To avoid counting the entries twice, the passes then weight the model's value at an
        entry by its weight minus `unstored_weight`. The data's value keeps its whole weight.
        """
        self._kernels = kernels_for(coo.values.device)
        self._scratch: dict[int, Tensor | None] = {}
        self.weights: Tensor | None = None
        # A second copy of the layout, whose values are the weights of the model's terms.
        self._of_weights: Tiled | SortedCopies | None = None
        if weights is None:
            self._layout = self._laid_out(coo, rank)
            self.coo = self._layout.stored
            return
        # Lay out the entries' positions in place of their values. The sorted positions then bring
        # the values and the weights into the layout's order.
        places = self._laid_out(coo._replace(values=torch.arange(coo.nnz, device=coo.device)), rank)
        self._layout = places.map_values(functools.partial(sorting.take, coo.values * weights))
        self._of_weights = places.map_values(
            functools.partial(sorting.take, weights - unstored_weight)
        )
        self.coo = places.stored._replace(values=sorting.take(coo.values, places.stored.values))
        self.weights = sorting.take(weights, places.stored.values)

    def _laid_out(self, coo: Coo, rank: int) -> Tiled | SortedCopies:
        tiled = coo.nnz and self._kernels.packs_in_tiles
        return Tiled.of(coo, rank) if tiled else SortedCopies.of(coalesce(coo))

    def map_values(self, function: ValueMap) -> Self:
        """Returns the same layout in another dtype. `function` casts the weights too."""
        twin = copy.copy(self)
        twin._layout = self._layout.map_values(function)
        twin._scratch = {}
        twin.coo = twin._layout.stored
        if self.weights is not None and self._of_weights is not None:
            twin._of_weights = self._of_weights.map_values(function)
            twin.coo = self.coo._replace(values=function(self.coo.values))
            twin.weights = function(self.weights)
        return twin

    def mttkrp(
        self, step: Elementwise, factors: Sequence[Tensor], mode: int, out: Tensor
    ) -> Tensor:
        """Overwrites `out` with the sum over each slice of the terms of `step`, and returns it."""
        matrices, padded = [with_padding(factor) for factor in factors], with_padding(out)
        if isinstance(self._layout, SortedCopies):
            assert not isinstance(self._of_weights, Tiled)
            self._layout.fused(step, matrices, mode, padded, self._of_weights)
            return out
        width = padded.shape[1]
        if width not in self._scratch:
            self._scratch = {width: self._layout.scratch(padded)}
        weights = None if self._of_weights is None else self._of_weights.stored.values
        self._layout.fused(step, matrices, mode, padded, self._scratch[width], weights)
        return out

    def model_values(self, factors: Sequence[Tensor]) -> Tensor:
        """Evaluates a model with weights of 1 at each entry of `coo`."""
        return self.coo.model_values([with_padding(factor) for factor in factors])

    def evaluated(self, factors: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields for each batch the model's values, which may be overwritten, and the data."""
        yield self.model_values(factors), self.coo.values

    def borrowed(self, matrices: Sequence[Tensor]) -> Sequence[Tensor]:
        """Takes one matrix for each mode, and returns the rows to which `batches` refers.

        Here those are the matrices themselves. Shared entries fetch rows from other processes.
        """
        return matrices

    def batches(self) -> Iterator[Coo]:
        """Yields the entries. On disk there are several batches, each valid until the next."""
        yield self.coo
