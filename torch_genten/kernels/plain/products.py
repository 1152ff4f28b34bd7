"""MTTKRP and the model's values: the passes over the nonzeros."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..sweep import BoundKernel

# The nonzeros in a chunk times the rank, on a CPU. That many products stay in its cache.
_CHUNK_ENTRIES = 1 << 17
# The same on a GPU, where a chunk must be large enough to be worth a kernel launch.
_QUEUED_CHUNK_ENTRIES = 1 << 23

# In the `modes` of `Kernels.passes`, this asks for the model's values in place of an MTTKRP.
MODEL_VALUES = -1


class Schedule(NamedTuple):
    """The order in which one mode visits tiled nonzeros; see `Schedule` in csrc/tiled.h.

    If it `adds`, a pass adds to its output, and does not overwrite it.
    """

    span_positions: Tensor
    span_offsets: Tensor
    slab_positions: Tensor
    slab_rows: int
    adds: bool = False


def adding(kernel: BoundKernel) -> BoundKernel:
    """Makes a kernel that overwrites its output add to it."""

    def add(out: Tensor) -> None:
        terms = torch.empty_like(out)
        kernel(terms)
        out += terms

    return add


def product_of_rows(indices: Sequence[Tensor], factors: Sequence[Tensor]) -> Tensor:
    """Multiplies one row of each factor for each nonzero, entry by entry."""
    product = factors[0].index_select(0, indices[0])
    for rows, factor in zip(indices[1:], factors[1:], strict=True):
        product *= factor.index_select(0, rows)
    return product


class ProductKernels:
    """The kernels that pass over the nonzeros.

    `indices` is (order, nnz), with any strides. All other arguments are contiguous.

    The three forms of MTTKRP have one result, and differ in what they may assume of the order of
    the nonzeros. Their `factors` leave out that of `mode`, and they overwrite `out`.
    """

    asynchronous: bool
    packs_in_tiles: bool

    def blocked(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        out: Tensor,
        avoid_atomics: bool = False,
    ) -> None:
        """Computes the MTTKRP of nonzeros in any order.

            out[k] = Σ over nonzeros p in slice k of values[p] · Π over m of factors[m][i[m, p]]

        `avoid_atomics` asks for sums in a fixed order, where that takes no sort.
        """
        out.zero_()
        for chunk in self._chunks(len(values), out.shape[1]):
            others = list(indices[:, chunk])
            rows = others.pop(mode)
            terms = product_of_rows(others, factors).mul_(values[chunk, None])
            out.index_add_(0, rows.long(), terms)

    def permuted(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        perm: Tensor | None,
        out: Tensor,
    ) -> None:
        """Computes the MTTKRP of nonzeros that `perm` sorts along `mode`.

        Without `perm`, they lie as `in_walking_order` has put them.
        """
        self.blocked(indices, values, factors, mode, out)

    def in_walking_order(self, sorted_positions: Tensor) -> Tensor:
        """Reorders the positions of sorted nonzeros, to the order that `permuted` reads fastest."""
        return sorted_positions

    def bind_tiled(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        schedule: Schedule,
        rows_stay_cached: bool,
        scratch: Tensor | None,
        like_out: Tensor,
    ) -> BoundKernel:
        """Binds the MTTKRP of nonzeros that `sort_into_tiles` has ordered.

        It may then write to any `out` of the size of `like_out`.
        """
        kernel = functools.partial(self.blocked, indices, values, factors, mode)
        return adding(kernel) if schedule.adds else kernel

    def tiled_scratch(self, like: Tensor, slab_rows: int) -> Tensor | None:
        """Allocates scratch memory for repeated passes over tiles, if these kernels use any."""
        return None

    def cp_values(
        self, indices: Tensor, factors: Sequence[Tensor], weights: Tensor, out: Tensor
    ) -> None:
        """Computes out[p] = Σ over r of weights[r] · Π over m of factors[m][i[m, p], r]."""
        for chunk in self._chunks(len(out), len(weights)):
            product = product_of_rows(list(indices[:, chunk]), factors)
            torch.sum(product.mul_(weights), 1, out=out[chunk])

    def _chunks(self, nnz: int, rank: int) -> Iterator[slice]:
        """Cuts the nonzeros into ranges, so that nothing of the size nnz × rank is ever held."""
        entries = _QUEUED_CHUNK_ENTRIES if self.asynchronous else _CHUNK_ENTRIES
        step = max(entries // rank, 1)
        return (slice(first, first + step) for first in range(0, nnz, step))
