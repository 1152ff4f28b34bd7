"""A hash of a tensor's entries that depends neither on their order nor on who holds them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.precision import float64_device
from ...support.process_group import ONE_PROCESS, ProcessGroup

# The constants of SplitMix64. Checkpoints store the hash, so they must never change.
_STEP, _FIRST, _SECOND = (
    odd - 2**64 for odd in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
# Two hashes of values count as equal within this. Summing in another order changes them far less.
_TOLERANCE = 1e-12


class Fingerprint(NamedTuple):
    """The hash of some entries.

    Attributes:
        cells: the sum of their coordinates' hashes, modulo 2**64.
        values: the sum of the values, each times a number that follows from its coordinate, as a
            share of their norm. It is no hash of their bits, since the last bit of merged repeats
            depends on their order.
    """

    cells: int
    values: float

    @classmethod
    def of(
        cls, parts: Iterable[tuple[Tensor, Tensor]], norm: float, group: ProcessGroup = ONE_PROCESS
    ) -> "Fingerprint":
        """Hashes the (indices, values) of all parts on all members."""
        cells = 0
        values = 0.0
        for indices, part in parts:
            hashes = _hash_columns(indices)
            cells += int(hashes.sum())
            place = float64_device(part.device)
            values += float(hashes.to(place).double().mul_(2.0**-63).mul_(part.to(place)).sum())
        share = math.fsum(group.gather(values)) / (norm or 1.0)
        return cls(sum(group.gather(cells)) % 2**64, share)

    def differs_in(self, other: "Fingerprint") -> str | None:
        """Names what the two tensors do not share, if anything."""
        if self.cells != other.cells:
            return "coordinates"
        return "values" if abs(self.values - other.values) > _TOLERANCE else None


def hash_cells(indices: Tensor) -> int:
    """Hashes (order, n) coordinates, in any order."""
    return int(_hash_columns(indices).sum()) % 2**64


def _hash_columns(indices: Tensor) -> Tensor:
    """Returns 64 bits for each coordinate. The products wrap around."""
    state = torch.zeros_like(indices[0], dtype=torch.int64)
    for row in indices:
        state.add_(row).add_(_STEP)
        for shift, multiplier in ((30, _FIRST), (27, _SECOND)):
            state.bitwise_xor_(state >> shift).mul_(multiplier)
    return state
