"""Chooses the entries from which candidate components are grown.

A *fiber* is all the cells that differ in one mode alone. The heaviest fibers lead to the components
that lie on a few long ones. They may all belong to the same block of the tensor, so further seeds
are drawn among the entries that a model misses, which finds each block in proportion to its size.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import empty
from ...kernels.plain.products import product_of_rows
from ...kernels.plain.search import MOST_LUCK, Hashing, Lots
from ...support.arithmetic import as_divisor
from ...tensors.base import Batches, SolverTensor
from ...tensors.coo import Coo
from ...tensors.ownership import Ownership

# Fibers that share a bucket pass for one heavy fiber. So a mode's table has 2 to the first power of
# buckets for each nonzero, but at most 2 to the second in all, which fit a cache.
_SPARE_BITS, _CACHED_BITS = 6, 16
# A larger tensor gets a bucket for each 2 to this power of its nonzeros.
_CROWDING_BITS = 4
# The search for the heaviest buckets first looks at the maxima of blocks of 2 to this power.
_BLOCK_BITS = 6
# At least 2 to this power of the entries are drawn, and the missed ones are chosen among those.
_LEAST_LOT_BITS = 11
_LOTS_FOR_A_SEED = 16
# Nonzeros of a low priority are passed over. A bucket then has no winner with a chance below e to
# the minus this.
_PRIORITY_MARGIN = 32


class Seeds(NamedTuple):
    """Where the candidates begin. All is on the CPU, and the same on every process.

    Attributes:
        entries: one for each candidate.
        modes: for each, the mode along which the candidate's first fiber runs through that entry.
        fibers: the number of candidates, at the front, that begin as heavy fibers.
        sample: entries that were drawn from the whole tensor, in proportion to their squares.
    """

    entries: Coo
    modes: list[int]
    fibers: int
    sample: Coo


def choose_seeds(
    tensor: SolverTensor,
    batches: Batches,
    model: tuple[Tensor, Sequence[Tensor]],
    generator: torch.Generator,
    *,
    fibers: int,
    missed: int,
) -> Seeds:
    """Finds up to so many heavy `fibers`, and up to so many entries that the model has `missed`."""
    nnz = sum(tensor.group.gather(tensor.nnz))
    size = nnz.bit_length()
    bits = max(min(size + _SPARE_BITS, _CACHED_BITS), size - _CROWDING_BITS, 2 * _BLOCK_BITS)
    hashing = Hashing.drawn(len(tensor.shape), bits, generator)
    # A single large entry is a heavy fiber in every mode, so spare buckets are needed.
    squares = _heaviest_buckets(tensor, batches, hashing, fibers * len(tensor.shape))
    buckets = sorted(squares)
    lightest = min(squares.values(), default=math.inf)
    lot_bits = max((_LOTS_FOR_A_SEED * missed).bit_length(), _LEAST_LOT_BITS)
    lots = Lots(buckets, lightest / MOST_LUCK / _PRIORITY_MARGIN, lot_bits)
    drawn = _draw_entries(tensor, batches, hashing, lots)

    in_lots = len(buckets) + drawn.values[len(buckets) :].nonzero().squeeze(1)
    sample = drawn.select(in_lots)
    misses = in_lots[_draw_misses(sample, model, tensor.ownership, missed, generator)]
    heavy = _distinct_fibers(drawn, [squares[bucket] for bucket in buckets])[:fibers]
    entries = drawn.select(torch.cat([misses.new_tensor(heavy), misses]))
    modes = [buckets[place] >> bits for place in heavy] + [0] * len(misses)
    return Seeds(entries, modes, len(heavy), sample)


def _distinct_fibers(drawn: Coo, squares: list[float]) -> list[int]:
    """Takes the buckets' sums of squares, and lists their places in `drawn`, the heaviest first.

    It leaves out a fiber that is mostly one entry, if a heavier fiber has that entry.
    """
    cells = list(map(tuple, drawn.indices[:, : len(squares)].T.tolist()))
    values = drawn.values[: len(squares)].tolist()
    seen = set()
    places = []
    for place in sorted(range(len(squares)), key=lambda place: -squares[place]):
        if cells[place] not in seen or 2 * values[place] ** 2 < squares[place]:
            places.append(place)
        seen.add(cells[place])
    return places


def _heaviest_buckets(
    tensor: SolverTensor, batches: Batches, hashing: Hashing, count: int
) -> dict[int, float]:
    """Returns up to `count` buckets that have the largest sums of squares, with those sums."""
    if not count:
        return {}
    size = len(tensor.shape) << hashing.bits
    table = empty(size, dtype=torch.float32, device=tensor.device).zero_()
    for indices, values in batches:
        kernels_for(tensor.device).add_fiber_squares(indices, values, hashing, table)
    # Ties are broken on the CPU, so that every device breaks them alike.
    blocks = tensor.group.sum(table).cpu().view(-1, 2**_BLOCK_BITS)
    heavy = blocks.amax(1).topk(min(count, len(blocks))).indices
    sums, places = blocks[heavy].flatten().topk(min(count, blocks.numel()))
    places = places[sums > 0]
    buckets = heavy[places // blocks.shape[1]] * blocks.shape[1] + places % blocks.shape[1]
    return dict(zip(buckets.tolist(), sums[sums > 0].tolist(), strict=True))


def _draw_entries(tensor: SolverTensor, batches: Batches, hashing: Hashing, lots: Lots) -> Coo:
    """Runs the kernel of this name on the whole tensor. A lot with no entry gets the value 0."""
    count = lots.size
    priorities = torch.zeros(count, dtype=torch.float32, device="cpu")
    cells = torch.zeros(len(tensor.shape), count, dtype=torch.int64, device="cpu")
    best = [priorities, cells, priorities.to(tensor.dtype)]

    def better(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
        wins = second[0] > first[0]
        return [torch.where(wins, new, old) for old, new in zip(first, second, strict=True)]

    kernels = kernels_for(tensor.device)
    for indices, values in batches:
        if len(values):
            priorities, positions = kernels.draw_entries(indices, values, hashing, lots)
            found = priorities, indices[:, positions].long(), values[positions]
            best = better(best, [part.cpu() for part in found])
    _, cells, values = functools.reduce(better, tensor.group.gather(best))
    return Coo(cells, values, tensor.shape)


def _draw_misses(
    sample: Coo,
    model: tuple[Tensor, Sequence[Tensor]],
    ownership: Ownership,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Draws positions in the sample, so that an entry's chance follows its squared residual."""
    weights, factors = model
    cells, factors = ownership.lookup(sample.indices.to(weights.device))(factors)
    fitted = (product_of_rows(cells.unbind(), factors) @ weights).cpu()
    # The sample already follows the squares of the values, so only the missed share counts here.
    rates = (1 - fitted / as_divisor(sample.values)).double().square()
    # Those with the shortest exponential waiting times are a weighted sample without replacement.
    waits = torch.empty_like(rates).exponential_(generator=generator) / rates
    return waits.topk(min(count, sample.nnz), largest=False).indices
