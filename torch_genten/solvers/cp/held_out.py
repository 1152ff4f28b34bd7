"""Chooses the entries that `holdout` keeps out of the fitting."""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.base import SolverTensor
from ...tensors.coo import Coo, coalesce
from ...tensors.dense import DenseTensor
from ...tensors.incomplete import IncompleteTensor, distinct_cells, outside
from ...tensors.sparse import SparseTensor
from ..driver.restarts import derived_seed

# A large tensor's share of zeros could not be listed. So they number at most this, or as many as
# the stored entries that are kept out.
_ZEROS = 1 << 16
COMMON_SEED: contextvars.ContextVar[int | None] = contextvars.ContextVar("split", default=None)


@contextlib.contextmanager
def holding_out_alike(seed: int) -> Iterator[None]:
    """Has every run within keep out the cells of this seed, whatever seed it starts from."""
    token = COMMON_SEED.set(seed)
    try:
        yield
    finally:
        COMMON_SEED.reset(token)


class Split(NamedTuple):
    """The stored entries that are left to fit, and the cells that are kept out."""

    training: Coo
    held: Coo


def split_entries(entries: Coo, share: float, seed: int, *, with_zeros: bool) -> Split:
    """Keeps out a share of sorted entries, and `with_zeros` some unstored cells as well."""
    generator, count = _generator(seed), _count_held(share, entries.nnz)
    # Resumed runs must choose as their checkpoints did.
    chosen = torch.randperm(entries.nnz, generator=generator, device="cpu") < count
    training, held = (
        entries.select(flags.nonzero().squeeze(1).to(entries.device)) for flags in (~chosen, chosen)
    )
    if with_zeros:
        zeros = _draw_zeros(entries, share, max(count, _ZEROS), generator)
        indices = torch.cat([held.indices, zeros.indices.to(held.indices.dtype)], 1)
        held = Coo(indices, torch.cat([held.values, zeros.values]), entries.shape)
    return Split(training, held)


def choose_cells(tensor: SolverTensor, share: float, seed: int) -> Coo:
    """Returns the cells to keep out of a tensor whose unstored cells are zeros."""
    if isinstance(tensor, IncompleteTensor):
        held = outside(choose_cells(tensor.stored, share, seed), tensor.unknown)
        if not held.nnz:
            raise ValueError(f"holdout is {share}, which keeps out none of the known cells")
        return held
    if isinstance(tensor, SparseTensor):
        return split_entries(coalesce(tensor.coo()), share, seed, with_zeros=True).held
    assert isinstance(tensor, DenseTensor)
    values = tensor.values
    order = torch.randperm(len(values), generator=_generator(seed), device="cpu")
    positions = order[: _count_held(share, len(values))].sort().values.to(values.device)
    return Coo(tensor.coordinates(positions), values[positions], tensor.shape)


def _generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(derived_seed(seed, 0, 0))


def _count_held(share: float, entries: int) -> int:
    count = math.ceil(share * entries)
    if count >= entries:
        raise ValueError(f"holdout is {share}, which leaves none of the {entries} entries to fit")
    return count


def _draw_zeros(entries: Coo, share: float, most: int, generator: torch.Generator) -> Coo:
    """Takes each unstored cell with a chance of `share`, or less if that would give over `most`."""
    cells = math.prod(entries.shape)
    zeros = cells - entries.nnz
    # So many draws, which may repeat, reach each cell with that chance.
    if not zeros:
        draws = 0
    elif zeros < most / share:
        draws = round(-math.log1p(-share) * cells)
    else:
        chance = most / zeros
        draws = round(most * (cells / zeros) * (-math.log1p(-chance) / chance if chance else 1))

    def draw(length: int) -> Tensor:
        return torch.randint(length, (draws,), generator=generator, device="cpu")

    drawn = torch.stack([draw(length) for length in entries.shape]).to(entries.device)
    drawn = distinct_cells(drawn, entries.shape)
    candidates = Coo(drawn, entries.values.new_zeros(drawn.shape[1]), entries.shape)
    return outside(candidates, entries.indices)
