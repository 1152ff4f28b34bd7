"""Grows candidate components from seeds, by the power method, and keeps them sparse.

A *candidate* is a component of rank 1 that may earn a place in a start. A *seed* is the stored
entry at which it begins; `seeds.py` chooses those.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.plain.growth import Renewal
from ...kernels.plain.search import SparseFactor
from ...tensors.base import Batches, SolverTensor
from ...tensors.coo import Coo
from ...tensors.ownership import Ownership
from .seeds import Seeds, choose_seeds

# The number of seeds of each kind (heavy fibers and missed entries) for each component.
_SEEDS_FOR_A_COMPONENT = 2
# At least this many seeds of each kind are sought, however low the rank.
_LEAST_SEEDS = 8
# At most this many seeds of each kind are sought, or as many as the rank if that is more. The
# candidates' Gram matrix grows with the square of their number.
_MANY_SEEDS = 256
# A tensor counts as sparse if it has more than this many cells for each nonzero.
_CELLS_FOR_A_NONZERO = 4
# `is_sparse` counts the nonzeros in chunks of this many values.
_COUNTED = 1 << 20
# To stay sparse, a candidate's column drops the entries whose squares are below this share of their
# mean. On real tensors that removes most of the entries and little of the length. A column of equal
# entries keeps them all.
_LEAST_SQUARE = 0.4
# The budget of a step of growth: its MTTKRP may add up this many terms, times the number of
# nonzeros, times the number of seeds.
_TERMS_FOR_A_NONZERO = 1 / 400
# That budget is never less than this many terms.
_LEAST_TERMS = 1 << 17
# The batches' sparse MTTKRPs are merged into their running sum once they have this many times as
# many entries as that sum.
_UNMERGED_SHARE = 4


class Candidates(NamedTuple):
    """Components of rank 1 with sparse unit columns, on the CPU.

    Attributes:
        factors: for each mode, a column for each candidate.
        overlaps: the inner product of each candidate with the tensor.
        ownership: says which rows are in the dense factors that the methods take. The candidates'
            own factors have the rows of all the processes.
    """

    factors: list[SparseFactor]
    overlaps: Tensor
    ownership: Ownership

    @classmethod
    def at(cls, entries: Coo, ownership: Ownership) -> "Candidates":
        """Makes each entry a component of a single cell."""
        ones = torch.ones_like(entries.values)
        columns = torch.arange(len(ones), device="cpu")
        points = [SparseFactor(rows.contiguous(), columns, ones) for rows in entries.indices]
        return cls(points, entries.values, ownership)

    def _in_own_rows(self, mode: int) -> SparseFactor:
        rows, columns, values = self.factors[mode]
        own, positions = self.ownership.find(mode, rows)
        return SparseFactor(positions, columns[own], values[own])

    def add_to(self, dense: Sequence[Tensor], chosen: list[int], columns: list[int]) -> None:
        """Adds the chosen candidates to these columns of some dense factors."""
        places = torch.full((len(self.overlaps),), -1, device="cpu")
        places[chosen] = places.new_tensor(columns)
        for mode, matrix in enumerate(dense):
            factor = self._in_own_rows(mode)
            factor = factor._replace(columns=places[factor.columns])
            rows, targets, values = _moved(factor.where(factor.columns >= 0), matrix.device)
            matrix[rows, targets] += values.to(matrix.dtype)

    def gram_with(self, dense: Sequence[Tensor]) -> Tensor:
        """Returns the inner products of some dense components and these, in float64 on the CPU.

        The matrix is square, and has the dense ones first.
        """
        rank = dense[0].shape[1]
        count = len(self.overlaps)
        gram = torch.ones(rank + count, rank + count, dtype=torch.float64, device="cpu")
        among = gram.new_empty(count, count)
        group, shape = self.ownership.group, self.ownership.shape
        for mode, (matrix, factor) in enumerate(zip(dense, self.factors, strict=True)):
            kernels_for(among.device).add_sparse_gram(factor, shape[mode], among.zero_())
            gram[:rank, :rank] *= group.sum(
                kernels_for(matrix.device).gram(matrix).contiguous()
            ).cpu()
            gram[rank:, :rank] *= group.sum(
                _transposed_times(self._in_own_rows(mode), count, matrix)
            ).cpu()
            gram[rank:, rank:] *= among
        gram[:rank, rank:] = gram[rank:, :rank].T
        return gram


def _transposed_times(factor: SparseFactor, count: int, matrix: Tensor) -> Tensor:
    """Multiplies a dense matrix by the transpose of a sparse one with `count` columns."""
    rows, columns, values = _moved(factor, matrix.device)
    out = matrix.new_empty(count, matrix.shape[1])
    # A sparse matrix is a tensor of order 2, whose MTTKRP is this product.
    indices = torch.stack([columns, rows])
    kernels = kernels_for(matrix.device)
    kernels.blocked(indices, values.to(matrix.dtype), [matrix], 0, out, avoid_atomics=True)
    return out


def _moved(factor: SparseFactor, device: torch.device) -> SparseFactor:
    if factor.values.device == device:
        return factor
    return SparseFactor(*(vector.to(device) for vector in factor))


def is_sparse(tensor: SolverTensor) -> bool:
    """Says whether so few cells are nonzero that growing candidates from fibers is worthwhile.

    The answer depends on the values, and not on whether the tensor is stored as a dense one.
    """
    cells = math.prod(tensor.shape)
    if _CELLS_FOR_A_NONZERO * sum(tensor.group.gather(tensor.nnz)) < cells:
        return True
    # Some of the stored values may be zeros. Counting a whole tensor at once would copy it.
    count = 0
    for part in (part for values in tensor.value_parts() for part in values.split(_COUNTED)):
        count += int(part.count_nonzero())
        if _CELLS_FOR_A_NONZERO * count >= cells:
            break
    return _CELLS_FOR_A_NONZERO * sum(tensor.group.gather(count)) < cells


def gather_candidates(
    tensor: SolverTensor,
    model: tuple[Tensor, Sequence[Tensor]],
    nonnegative: Sequence[int],
    generator: torch.Generator,
) -> Candidates:
    """Finds components that may deserve a place in a model, which is at the tensor's scale.

    In a dense tensor they would all grow into the same one, so there they stay single entries.
    """
    rank = len(model[0])
    count = max(min(_SEEDS_FOR_A_COMPONENT * rank, _MANY_SEEDS), rank, _LEAST_SEEDS)
    batches = tensor.batches()
    if not is_sparse(tensor):
        seeds = choose_seeds(tensor, batches, model, generator, fibers=0, missed=count)
        return Candidates.at(seeds.entries, tensor.ownership)
    seeds = choose_seeds(tensor, batches, model, generator, fibers=count, missed=count)
    return _grow(tensor, batches, seeds, nonnegative)


def _grow(
    tensor: SolverTensor, batches: Batches, seeds: Seeds, nonnegative: Sequence[int]
) -> Candidates:
    """Returns a grown candidate for each seed, followed by an ungrown copy of each heavy fiber.

    A step of the power method replaces the candidates' columns in one mode by their MTTKRP. The
    steps go through the modes in turn. A candidate takes its first step in the mode along which its
    fiber runs, and then at least one in every other mode, as far as the budget allows.
    """
    order = len(tensor.shape)
    nnz = sum(tensor.group.gather(tensor.nnz))
    count = seeds.entries.nnz
    numbers = torch.arange(count + seeds.fibers, device="cpu")
    points = seeds.entries.select(numbers % max(count, 1))
    factors, overlaps, ownership = Candidates.at(points, tensor.ownership)
    for step in range(2 * order - 1):
        mode = step % order
        joining = [number for number, first in enumerate(seeds.modes) if first == step]
        growing = [number for number, first in enumerate(seeds.modes) if first < step]
        growing = _affordable(factors, mode, growing, seeds, nnz)
        if not (joining or growing):
            continue
        # Each heavy fiber has a twin, numbered after all the seeds. The twin gets the column of the
        # first step and grows no further, so the plain fiber is a candidate too.
        twins = [count + number if number < seeds.fibers else -1 for number in joining]
        twins += [-1] * len(growing)
        columns = numbers.new_tensor(joining + growing)
        renewal = Renewal(columns, numbers.new_tensor(twins), _LEAST_SQUARE, mode in nonnegative)
        wanted = torch.zeros_like(numbers, dtype=torch.bool).index_fill_(0, columns, True)
        product = _mttkrp(tensor, batches, factors, mode, wanted)
        # A column's length is also the inner product of the tensor with its candidate.
        factors[mode] = kernels_for(overlaps.device).renew_columns(
            factors[mode], product, renewal, overlaps
        )
    return Candidates(factors, overlaps, ownership)


def _affordable(
    factors: Sequence[SparseFactor], mode: int, growing: list[int], seeds: Seeds, nnz: int
) -> list[int]:
    """Lists those of the `growing` candidates that a step can afford, the cheapest first.

    A candidate is costly if it covers a large part of the tensor. A random start finds such a part
    anyway, and the candidates in it would all grow into the same component.
    """
    count = seeds.entries.nnz
    budget = max(_TERMS_FOR_A_NONZERO * nnz * count, _LEAST_TERMS)
    if nnz * count <= budget or not growing:
        return growing
    cells, values, shape = seeds.sample
    width = count + seeds.fibers
    terms = kernels_for(cells.device).count_terms(cells, shape, factors, mode, width).tolist()
    cheapest = sorted(growing, key=terms.__getitem__)
    totals = itertools.accumulate(terms[number] for number in cheapest)
    return cheapest[: bisect.bisect(list(totals), budget * len(values) / nnz)]


def _mttkrp(
    tensor: SolverTensor,
    batches: Batches,
    factors: Sequence[SparseFactor],
    mode: int,
    wanted: Tensor,
) -> SparseFactor:
    """Sums the wanted columns of the MTTKRP over the batches and the processes."""

    def total(parts: Sequence[SparseFactor]) -> SparseFactor:
        filled = [part for part in parts if len(part.values)]
        if len(filled) > 1:
            return SparseFactor.joined(filled).merged(len(wanted))
        return (filled or parts)[0]

    kernels = kernels_for(tensor.device)
    sums: list[SparseFactor] = []
    there = [_moved(factor, tensor.device) for factor in factors]
    flags = wanted.to(tensor.device)
    for indices, values in batches:
        part = kernels.sparse_mttkrp(indices, values, tensor.shape, there, mode, flags)
        sums.append(_moved(part, wanted.device))
        # Merging after every batch would sort the whole sum again each time.
        if sum(len(later.values) for later in sums[1:]) > _UNMERGED_SHARE * len(sums[0].values):
            sums = [total(sums)]
    own = total(sums) if sums else SparseFactor(*(vector[:0] for vector in factors[mode]))
    return total(tensor.group.gather(own))
