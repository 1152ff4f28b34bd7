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
from ...kernels.plain.search import MOST_LUCK, Hashing, Lots
from ...support.arithmetic import as_divisor
from ...tensors.base import Batches, SolverTensor
from ...tensors.coo import Coo

# A mode's table of fibers has a bucket for each nonzero, up to this many bits, which fit a cache.
_CACHED_BITS = 16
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
        modes: (n,), the mode along which the candidate's first fiber runs through that entry.
        fibers: the number of candidates, at the front, that begin as heavy fibers.
        sample: entries that were drawn from the whole tensor, in proportion to their squares.
    """

    entries: Coo
    modes: Tensor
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
    bits = max(min(size + 1, _CACHED_BITS), size - _CROWDING_BITS, 2 * _BLOCK_BITS)
    draws = torch.randint(2**62, (len(tensor.shape),), generator=generator, device="cpu")
    hashing = Hashing((2 * draws + 1).tolist(), bits)
    buckets, lightest = _heaviest_buckets(tensor, batches, hashing, fibers)
    lot_bits = max((_LOTS_FOR_A_SEED * missed).bit_length(), _LEAST_LOT_BITS)
    lots = Lots(buckets, lightest / MOST_LUCK / _PRIORITY_MARGIN, lot_bits)
    drawn = _draw_entries(tensor, batches, hashing, lots)

    in_buckets, in_lots = torch.arange(drawn.nnz, device="cpu").tensor_split([len(buckets)])
    in_lots = in_lots[drawn.values[in_lots] != 0]
    sample = drawn.select(in_lots)
    misses = in_lots[_draw_misses(sample, model, missed, generator)]
    entries = drawn.select(torch.cat([in_buckets, misses]))
    modes = in_lots.new_tensor([bucket >> bits for bucket in buckets] + [0] * len(misses))
    return Seeds(entries, modes, len(buckets), sample)


def _heaviest_buckets(
    tensor: SolverTensor, batches: Batches, hashing: Hashing, count: int
) -> tuple[list[int], float]:
    """Returns, sorted, the buckets with the largest sums of squares, and the least such sum."""
    if not count:
        return [], math.inf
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
    return sorted(buckets.tolist()), min(sums[sums > 0].tolist(), default=math.inf)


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
    sample: Coo, model: tuple[Tensor, Sequence[Tensor]], count: int, generator: torch.Generator
) -> Tensor:
    """Draws positions in the sample, so that an entry's chance follows its squared residual."""
    weights, factors = model
    cells = sample.indices.to(weights.device)
    rows = (factor[index] for factor, index in zip(factors, cells, strict=True))
    fitted = (functools.reduce(torch.mul, rows) @ weights).cpu()
    # The sample already follows the squares of the values, so only the missed share counts here.
    rates = (1 - fitted / as_divisor(sample.values)).double().square()
    # Those with the shortest exponential waiting times are a weighted sample without replacement.
    waits = torch.empty_like(rates).exponential_(generator=generator) / rates
    return waits.topk(min(count, sample.nnz), largest=False).indices
