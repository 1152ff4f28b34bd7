"""Chooses the entries that `holdout` keeps out, and measures a CP model's error on them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype, squared_norm
from ...objective.losses import Loss
from ...results import Fitted
from ...support.arithmetic import times_power_of_two
from ...tensors.base import SolverTensor
from ...tensors.coo import Coo, coalesce
from ...tensors.dense import DenseTensor
from ...tensors.incomplete import IncompleteTensor, distinct_cells, outside
from ...tensors.sparse import SparseTensor
from ..driver.restarts import derived_seed

# A share of a large tensor's zeros could not be listed. So the zeros that are kept out number at
# most this, or as many as the stored entries that are kept out.
_ZEROS = 1 << 16


@dataclass(frozen=True)
class HeldOutEntries:
    """The entries that are kept out, with the user's values divided by 2**`exponent`.

    Attributes:
        training_squares: the sum of the squares of the values that are fitted.
        loss: the loss whose mean is the error. With None, the error is the root mean square.
    """

    entries: Coo
    exponent: int
    training_squares: float
    loss: Loss | None

    def error(self, model: Fitted) -> float:
        """Returns a CP model's error on these entries, at the user's scale."""
        factors = [factor.contiguous() for factor in model.factors]
        shortest = min(range(len(factors)), key=lambda mode: len(factors[mode]))
        factors[shortest] = factors[shortest] * times_power_of_two(model[0], -self.exponent)
        data = self.entries.values
        values = self.entries.model_values(factors)
        if self.loss is not None:
            return float(self.loss.value(in_widest_dtype(data), in_widest_dtype(values)).mean())
        squares = float(squared_norm(values.sub_(data)))
        return times_power_of_two(math.sqrt(squares / len(data)), self.exponent)

    def whole_fit(self, training_fit: float, error: float) -> float:
        """Returns the fit over the fitted entries and these together."""
        held = times_power_of_two(error, -self.exponent) ** 2 * self.entries.nnz
        total = self.training_squares + float(squared_norm(self.entries.values))
        squares = (1 - training_fit) ** 2 * self.training_squares + held
        return 1 - math.sqrt(squares / total) if total else 1.0


def split_entries(entries: Coo, share: float, seed: int, *, with_zeros: bool) -> tuple[Coo, Coo]:
    """Splits sorted entries into those to fit and a share to keep out.

    If `with_zeros` is set, some unstored cells are kept out as well.
    """
    generator = _generator(seed)
    count = _count_held(share, entries.nnz)
    # This draw must never change, since a resumed run has to keep out the same entries.
    chosen = torch.randperm(entries.nnz, generator=generator, device="cpu") < count
    training, held = (
        entries.select(flags.nonzero().squeeze(1).to(entries.device)) for flags in (~chosen, chosen)
    )
    if with_zeros:
        zeros = _draw_zeros(entries, share, max(count, _ZEROS), generator)
        indices = torch.cat([held.indices, zeros.indices.to(held.indices.dtype)], 1)
        held = Coo(indices, torch.cat([held.values, zeros.values]), entries.shape)
    return training, held


def choose_cells(tensor: SolverTensor, share: float, seed: int) -> Coo:
    """Returns the cells to keep out of a tensor whose unstored cells are zeros."""
    if isinstance(tensor, IncompleteTensor):
        held = outside(choose_cells(tensor.stored, share, seed), tensor.unknown)
        if not held.nnz:
            raise ValueError(f"holdout is {share}, which keeps out none of the known cells")
        return held
    if isinstance(tensor, SparseTensor):
        return split_entries(coalesce(tensor.coo()), share, seed, with_zeros=True)[1]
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
    # The draws may repeat. Their number is chosen so that each cell is hit with the wanted chance.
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
