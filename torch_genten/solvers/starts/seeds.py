"""Chooses the entries from which candidate components are grown.

A *fiber* is a line of cells whose coordinates differ in one mode alone. It is *heavy* if its sum of
squares is large. The heaviest fibers lead to the components that lie on a few long fibers. But they
may all belong to the same block of the tensor. So further seeds are drawn among the entries that a
model *misses*, with probabilities in proportion to their squared residuals. That finds each block
in proportion to its size.

Fibers are too many to list, so they are hashed into *buckets*, whose squares are summed. A *lot* is
a group of nonzeros from which one is drawn; see `Lots`.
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

# Several light fibers in one bucket would look like a heavy one. To make that rare, each mode has
# about 2 to this power buckets for each nonzero.
_SPARE_BITS = 6
# But a mode has at most 2 to this power buckets, so that its table fits in a cache.
_CACHED_BITS = 16
# A large tensor exceeds that limit, so that a bucket has at most 2 to this power nonzeros on
# average.
_CROWDING_BITS = 4
# The heaviest buckets are found in two stages. The first compares only the maxima of blocks, each
# of 2 to this power buckets.
_BLOCK_BITS = 6
# The missed entries are chosen from a sample, which has one entry from each random lot. There are
# at least 2 to this power lots.
_LEAST_LOT_BITS = 11
# There are also at least this many lots for each missed entry that is wanted.
_LOTS_FOR_A_SEED = 16
# To save time, the draw of an entry from each heavy bucket skips the nonzeros of a low priority.
# The chance that this leaves a bucket with no entry is below exp(−_PRIORITY_MARGIN).
_PRIORITY_MARGIN = 32


class Seeds(NamedTuple):
    """Where the candidates begin. The fields are on the CPU, and the same in every process.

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
    """Chooses at most `fibers` seeds on heavy fibers, and `missed` that the model fits badly."""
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
    """Lists the heavy buckets' positions in `drawn`, the heaviest first, without repeats.

    `squares` has each bucket's sum of squares, and `drawn` begins with an entry from each. A fiber
    is a repeat if its entry makes up at least half of its sum, and was also drawn for a heavier
    fiber.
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
    """Draws one entry from each lot, over all the batches and the processes.

    An empty lot gets an entry with the value 0.
    """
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
    # The sample was drawn in proportion to the squared values. So weighting it by the squared
    # relative error gives chances in proportion to the squared residuals.
    rates = (1 - fitted / as_divisor(sample.values)).double().square()
    # The entries with the shortest exponential waiting times are a weighted sample without
    # replacement.
    waits = torch.empty_like(rates).exponential_(generator=generator) / rates
    return waits.topk(min(count, sample.nnz), largest=False).indices
