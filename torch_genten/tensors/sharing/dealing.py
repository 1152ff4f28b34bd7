"""Deals the nonzeros out to the processes, in boxes with equal numbers of them.

The modes are cut one after another, each at quantiles of a sample, as in a k-d tree. A cut may
pass through a slice, so that even one slice with most of the nonzeros is shared evenly.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from ...kernels import sorting
from ...kernels.allocation import empty
from ...support.memory import index_dtype
from ...support.process_group import ProcessGroup
from ..base import Batches
from ..coo import Coo

# The loads then differ by about 1%.
_SAMPLE_PER_PROCESS = 1 << 15
_CHUNK = 1 << 18
_PRIME = 2**31 - 1

# From the indices of some nonzeros, the process of each.
Dealer = Callable[[Tensor], Tensor]


def scramble(rows: Iterable[Tensor], salt: int) -> Tensor:
    """Returns a hash of each column, from 0 to below 2**31."""
    state: Tensor | int = salt + 1
    for row in rows:
        state = (state * 48271 + row.long() % _PRIME) % _PRIME
        state = (state * state + 12345) % _PRIME * 69621 % _PRIME
    return torch.as_tensor(state)


def choose_cuts(shape: Sequence[int], size: int) -> list[tuple[int, int]]:
    """Returns (mode, parts) for each prime factor of `size`, always cutting the longest side."""
    primes: list[int] = []
    prime = 2
    while size > 1:
        if size % prime:
            prime += 1
        else:
            primes, size = [prime, *primes], size // prime
    sides, cuts = list(map(float, shape)), []
    for parts in primes:
        mode = sides.index(max(sides))
        sides[mode] /= parts
        cuts.append((mode, parts))
    return cuts


def _key(indices: Tensor, mode: int, level: int) -> Tensor:
    """Returns the index plus a fraction that breaks ties, the same for repeats of a coordinate."""
    return indices[mode].double() + scramble(indices, level).double() / 2**31


def _sample(batches: Batches, order: int, total: int, group: ProcessGroup) -> Tensor:
    """Draws the indices of some of all the processes' `total` nonzeros."""
    share = _SAMPLE_PER_PROCESS * group.size / max(total, 1)
    generator = torch.Generator().manual_seed(group.member)
    parts = [torch.zeros(order, 0, dtype=torch.int64, device="cpu")]
    with group.together():
        for indices, values in batches:
            if share < 1 and len(values):
                count = math.ceil(share * len(values))
                chosen = torch.randint(len(values), (count,), generator=generator, device="cpu")
                indices = indices[:, chosen.to(indices.device)]
            parts.append(indices.to("cpu", torch.int64, copy=True))
    return torch.cat(group.gather(torch.cat(parts, 1)), 1)


def box_dealer(batches: Batches, shape: Sequence[int], total: int, group: ProcessGroup) -> Dealer:
    """Takes this process's nonzeros, and the number of all the processes'."""
    sample = _sample(batches, len(shape), total, group)
    levels: list[tuple[int, Tensor]] = []

    def deal(indices: Tensor) -> Tensor:
        box = torch.zeros_like(indices[0], dtype=torch.int64)
        for level, (mode, bounds) in enumerate(levels):
            passed = _key(indices, mode, level)[:, None] >= bounds.to(box.device)[box]
            box = box * (bounds.shape[1] + 1) + passed.sum(1)
        return box

    boxes = 1
    for level, (mode, parts) in enumerate(choose_cuts(shape, group.size)):
        keys, box = _key(sample, mode, level), deal(sample)
        bounds = keys.new_zeros(boxes, parts - 1)
        for number, row in enumerate(bounds):
            inside = keys[box == number].sort().values
            if len(inside):
                row.copy_(inside[[len(inside) * k // parts for k in range(1, parts)]])
        levels.append((mode, bounds))
        boxes *= parts
    return deal


def redistribute(coo: Coo, deal: Dealer, group: ProcessGroup) -> Coo:
    """Sends each nonzero to its process, one mode at a time, and returns those that arrive."""
    device = coo.values.device
    destinations = empty(coo.nnz, dtype=torch.int32, device=device)
    for part, indices in zip(destinations.split(_CHUNK), coo.indices.split(_CHUNK, 1), strict=True):
        part.copy_(deal(indices))
    sent = destinations.bincount(minlength=group.size).tolist()
    received, perm = group.counts_to_receive(sent), sorting.argsort(destinations, group.size)
    del destinations
    indices = empty(len(coo.shape), sum(received), dtype=index_dtype(max(coo.shape)), device=device)
    for row, given in zip(indices, coo.indices, strict=True):
        row.copy_(group.exchange(sorting.take(given.to(row.dtype), perm), sent, received))
    return Coo(indices, group.exchange(sorting.take(coo.values, perm), sent, received), coo.shape)
