"""Grows candidate components from seeds, by the power method, and keeps them sparse."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.plain.search import SparseFactor
from ...support.arithmetic import as_divisor
from ...tensors.base import Batches, SolverTensor
from .seeds import Seeds, choose_seeds

# For each component there are this many seeds of each kind, and never fewer than the second number.
_SEEDS_FOR_A_COMPONENT, _LEAST_SEEDS = 2, 8
# Their Gram matrix grows with their square, so beyond this many there is one for each component.
_MANY_SEEDS = 256
# A tensor counts as sparse if it has more than this many cells for each nonzero.
_CELLS_FOR_A_NONZERO = 4
# So many values are counted at once.
_COUNTED = 1 << 20
# A column loses the entries whose squares are below this share of their mean. On real tensors that
# takes most of the entries and little of the length, and an even column keeps all.
_LEAST_SQUARE = 0.4
# A step of growth may add up this many terms for each nonzero and seed, or the second number in all
# if that is more.
_TERMS_FOR_A_NONZERO, _LEAST_TERMS = 1 / 400, 1 << 17


class Candidates(NamedTuple):
    """Components of rank 1 with sparse unit columns, on the CPU.

    Attributes:
        factors: for each mode, a column for each candidate.
        overlaps: the inner product of each candidate with the tensor.
    """

    factors: list[SparseFactor]
    overlaps: Tensor

    @classmethod
    def at(cls, seeds: Seeds) -> "Candidates":
        """Makes each seed a component of a single cell."""
        ones = torch.ones_like(seeds.entries.values)
        columns = torch.arange(len(ones), device="cpu")
        points = [SparseFactor(rows.contiguous(), columns, ones) for rows in seeds.entries.indices]
        return cls(points, seeds.entries.values)

    def followed_by(self, others: "Candidates", count: int) -> "Candidates":
        """Appends the first `count` of some other candidates."""
        factors = []
        for own, other in zip(self.factors, others.factors, strict=True):
            other = other.where(other.columns < count)
            moved = other._replace(columns=other.columns + len(self.overlaps))
            factors.append(SparseFactor.joined([own, moved]))
        return Candidates(factors, torch.cat([self.overlaps, others.overlaps[:count]]))

    def with_columns(
        self, mode: int, new: SparseFactor, overlaps: Tensor, replaced: Tensor
    ) -> "Candidates":
        """Gives the flagged candidates their columns of `new` in this mode, and their overlaps."""
        old = self.factors[mode]
        factors = list(self.factors)
        factors[mode] = SparseFactor.joined([old.where(~replaced[old.columns]), new])
        return Candidates(factors, torch.where(replaced, overlaps, self.overlaps))

    def add_to(self, dense: Sequence[Tensor], chosen: list[int], columns: list[int]) -> None:
        """Adds the chosen candidates to these columns of some dense factors."""
        places = torch.full((len(self.overlaps),), -1, device="cpu")
        places[chosen] = places.new_tensor(columns)
        for matrix, factor in zip(dense, self.factors, strict=True):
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
        for matrix, factor in zip(dense, self.factors, strict=True):
            kernels_for(among.device).add_sparse_gram(factor, len(matrix), among.zero_())
            gram[:rank, :rank] *= kernels_for(matrix.device).gram(matrix).cpu()
            gram[rank:, :rank] *= _transposed_times(factor, count, matrix).cpu()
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
    return SparseFactor(*(vector.to(device) for vector in factor))


def is_sparse(tensor: SolverTensor) -> bool:
    """Says whether few enough cells are nonzero for fibers to be worth growing, however stored."""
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
        return Candidates.at(
            choose_seeds(tensor, batches, model, generator, fibers=0, missed=count)
        )
    seeds = choose_seeds(tensor, batches, model, generator, fibers=count, missed=count)
    return _grow(tensor, batches, seeds, nonnegative)


def _grow(
    tensor: SolverTensor, batches: Batches, seeds: Seeds, nonnegative: Sequence[int]
) -> Candidates:
    """Returns a grown candidate for each seed, and then the heavy fibers as they were.

    A step replaces the columns of one mode by their MTTKRP. A candidate joins in at the mode of its
    fiber, and every candidate then has a step in each mode.
    """
    order = len(tensor.shape)
    nnz = sum(tensor.group.gather(tensor.nnz))
    fibers = grown = Candidates.at(seeds)
    for step in range(2 * order - 1):
        mode = step % order
        joining = seeds.modes == step
        wanted = joining | _affordable(grown, mode, seeds.modes < step, seeds, nnz)
        product = _mttkrp(tensor, batches, grown.factors, mode, wanted)
        columns, overlaps = _unit_columns(product, len(wanted), mode in nonnegative)
        grown = grown.with_columns(mode, columns, overlaps, wanted)
        if step < order:
            own = columns.where(joining[columns.columns])
            fibers = fibers.with_columns(mode, own, overlaps, joining)
    return grown.followed_by(fibers, seeds.fibers)


def _affordable(
    candidates: Candidates, mode: int, growing: Tensor, seeds: Seeds, nnz: int
) -> Tensor:
    """Flags those of the `growing` candidates that a step can afford, the cheapest first.

    A candidate is costly if it covers a large part of the tensor. A random start finds such a part
    anyway, and the candidates in it would all grow into the same component.
    """
    budget = max(_TERMS_FOR_A_NONZERO * nnz * len(growing), _LEAST_TERMS)
    if nnz * len(growing) <= budget or not growing.any():
        return growing
    sample = seeds.sample
    ones = [factor._replace(values=torch.ones_like(factor.values)) for factor in candidates.factors]
    met = kernels_for(sample.device).sparse_mttkrp(
        sample.indices, torch.ones_like(sample.values), sample.shape, ones, mode, growing
    )
    counts, cheapest = _column_sums(met, met.values, len(growing)).sort(stable=True)
    within = counts.cumsum(0) * nnz <= budget * sample.nnz
    return growing & within.scatter(0, cheapest, within)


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
    sums = SparseFactor(*(vector[:0] for vector in factors[mode]))
    factors = [_moved(factor, tensor.device) for factor in factors]
    flags = wanted.to(tensor.device)
    for indices, values in batches:
        part = kernels.sparse_mttkrp(indices, values, tensor.shape, factors, mode, flags)
        sums = total([sums, _moved(part, wanted.device)])
    return total(tensor.group.gather(sums))


def _column_sums(factor: SparseFactor, terms: Tensor, count: int) -> Tensor:
    return factor.columns.bincount(terms.double(), minlength=count).double()


def _unit_columns(
    product: SparseFactor, count: int, nonnegative: bool
) -> tuple[SparseFactor, Tensor]:
    """Drops an MTTKRP's small entries, and returns its unit columns and their lengths.

    A length is also the inner product of the tensor with the candidate that has this column.
    """
    squares = (product.values.clamp(min=0) if nonnegative else product.values).square()
    sizes = product.columns.bincount(minlength=count)
    least = _LEAST_SQUARE * _column_sums(product, squares, count) / as_divisor(sizes)
    kept = product.where(squares > least.to(squares.dtype).index_select(0, product.columns))
    lengths = _column_sums(kept, kept.values.square(), count).sqrt().to(squares.dtype)
    return kept._replace(values=kept.values / lengths.index_select(0, kept.columns)), lengths
