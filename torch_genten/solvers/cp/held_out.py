"""Chooses the entries that `holdout` keeps out, and measures a CP model's error on them."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import copy_of
from ...kernels.precision import in_widest_dtype, squared_norm, wide_sum
from ...objective.losses import Loss
from ...results import CPModel, Fitted
from ...support.arithmetic import times_power_of_two
from ...tensors.base import SolverTensor
from ...tensors.coo import Coo, coalesce
from ...tensors.dense import DenseTensor
from ...tensors.incomplete import IncompleteTensor, distinct_cells, outside
from ...tensors.ownership import Lookup
from ...tensors.sparse import SparseTensor
from ..data import Data
from ..driver.holdout import Verdict
from ..driver.restarts import derived_seed
from ..driver.solver import Step

# A share of a large tensor's zeros would be too many to list. So the number of held-out zeros is
# limited to this, or to the number of held-out stored entries if that is larger.
_ZEROS = 1 << 16


@dataclass(frozen=True)
class HeldOutEntries:
    """This process's part of the held-out entries, with values at the scale of `data`.

    Attributes:
        hidden: the number of entries, at the front, that the solver does not see. Any others are
            zeros that were left in the training tensor, where they are too few to matter.
        training_squares: the sum of the squares of the values that are fitted.
        loss: the loss whose mean is the error. With None, the error is the root mean square.
        is_penalised: whether the solver's loss has a penalty in it.
        weights: the entries' weights in the mean error, or None if all are 1.
    """

    entries: Coo
    hidden: int
    data: Data
    training_squares: float
    loss: Loss | None
    is_penalised: bool
    weights: Tensor | None = None

    def judge(self, model: Fitted, training_fit: float | None = None) -> Verdict:
        """Measures a CP model's error on these entries, at the user's scale."""
        values = self._values_of(model)
        if self.loss is not None:
            losses = self.loss.value(in_widest_dtype(self.entries.values), in_widest_dtype(values))
            losses = losses if self.weights is None else losses * self.weights
            return Verdict(self._total(float(losses.sum())) / self._count, None)
        hidden, seen = self._squares(values)
        error = times_power_of_two(math.sqrt((hidden + seen) / self._count), self.data.exponent)
        if training_fit is None:
            return Verdict(error, None)
        total = self.training_squares + self._own_squares
        squares = (1 - training_fit) ** 2 * self.training_squares + hidden
        return Verdict(error, 1 - math.sqrt(squares / total) if total else 1.0)

    def standard_error(self, model: Fitted) -> float:
        """Returns the standard error of `judge`'s error, due to the random choice of entries."""
        data = in_widest_dtype(self.entries.values)
        values = in_widest_dtype(self._values_of(model))
        # Use the loss above its least possible value. The rest depends on the data alone, so its
        # spread would say nothing about a difference between two models.
        losses = (data - values).square() if self.loss is None else self.loss.excess(data, values)
        weights = torch.ones_like(losses) if self.weights is None else in_widest_dtype(self.weights)
        mean = self._total(float(losses @ weights)) / self._count
        squares = self._total(float(((losses - mean) * weights).square().sum()))
        of_the_mean = math.sqrt(squares) / self._count
        if self.loss is not None:
            return of_the_mean
        of_the_root = of_the_mean / (2 * math.sqrt(mean)) if mean else 0.0
        return times_power_of_two(of_the_root, self.data.exponent)

    def _total(self, number: float) -> float:
        return self.data.tensor.group.total(number)

    @functools.cached_property
    def _count(self) -> float:
        return self._total(
            self.entries.nnz if self.weights is None else float(wide_sum(self.weights))
        )

    @functools.cached_property
    def _own_squares(self) -> float:
        return self._total(float(squared_norm(self._rooted(self.entries.values))))

    def _rooted(self, values: Tensor) -> Tensor:
        """Multiplies a value for each entry by the square root of that entry's weight."""
        return values if self.weights is None else values * self.weights.sqrt()

    @functools.cached_property
    def _lookup(self) -> Lookup:
        return self.data.tensor.ownership.lookup(self.entries.indices)

    def _values_of(self, model: Fitted) -> Tensor:
        indices, factors = self._lookup([factor.contiguous() for factor in model.factors])
        weights = times_power_of_two(model[0], -self.data.exponent)
        values = weights.new_empty(indices.shape[1])
        kernels_for(values.device).cp_values(indices, factors, weights, values)
        return values

    def _squares(self, values: Tensor) -> tuple[float, float]:
        """Sums the squared errors of these values in the hidden entries, and in the others."""
        errors = self._rooted(values.sub_(self.entries.values))
        measure = kernels_for(values.device).measure_values
        hidden, seen = measure(errors[: self.hidden])[1], measure(errors[self.hidden :])[1]
        return self._total(hidden), self._total(seen)

    def _grams(self, factors: list[Tensor]) -> Tensor:
        gram = kernels_for(factors[0].device).gram
        return self.data.tensor.group.sum(torch.stack(list(map(gram, factors))))

    def finished(self, draft: CPModel) -> CPModel:
        """Copies a solver's draft into the tensor's dtype."""
        dtype = self.data.tensor.dtype
        if draft.weights.dtype == dtype:
            return draft._copy()
        factors = [copy_of(factor, dtype) for factor in draft.factors]
        lengths = self._grams(factors).diagonal(0, 1, 2).sqrt()
        for factor, norms in zip(factors, lengths, strict=True):
            factor.div_(norms)
        # The lengths are so near 1 that leaving them out of the weights costs no fit.
        return CPModel(draft.weights.to(dtype), factors)

    def remeasure(self, draft: CPModel, rough: Step) -> Step | None:
        """Measures a float32 draft again in the tensor's dtype. Returns None for other drafts.

        Only least squares on a sparse tensor that was not rescaled has such drafts. `rough` has the
        draft's training loss and its fit over all entries, as measured in float32. The result has
        the same two numbers for the `finished` model.
        """
        tensor = self.data.tensor
        if draft.weights.dtype == tensor.dtype:
            return None
        assert rough.fit is not None
        weights, factors = model = self.finished(draft)
        workspace = tensor.workspace(factors)
        overlaps = (workspace.mttkrp(0, overwrite=False) * workspace.factors[0]).sum(0)
        inner_product = self._total(float(overlaps @ weights))
        explained = 2 * inner_product - float(weights @ self._grams(factors).prod(0) @ weights)
        whole = Step.of_squares(explained, self.data.squared_norm, 0)
        hidden, _ = self._squares(self._values_of(model))
        penalty = rough.loss + hidden - (1 - rough.fit) ** 2 * self.data.squared_norm
        return whole._replace(
            loss=whole.loss - hidden + self.is_penalised * penalty, more_precise=True
        )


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
        zeros = _draw_zeros(entries, share, count_zeros(count), generator)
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


def count_zeros(held_entries: int) -> int:
    """Returns the largest number of zeros to hold out along with this many stored entries."""
    return max(held_entries, _ZEROS)


def _generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(derived_seed(seed, 0, 0))


def _count_held(share: float, entries: int) -> int:
    count = math.ceil(share * entries)
    if count >= entries:
        raise ValueError(f"holdout is {share}, which leaves none of the {entries} entries to fit")
    return count


def _draw_zeros(entries: Coo, share: float, most: int, generator: torch.Generator) -> Coo:
    drawn = draw_cells(entries.shape, entries.nnz, share, most, generator, entries.device)
    candidates = Coo(drawn, entries.values.new_zeros(drawn.shape[1]), entries.shape)
    return outside(candidates, entries.indices)


def draw_cells(
    shape: tuple[int, ...],
    nnz: int,
    share: float,
    most: int,
    generator: torch.Generator,
    device: torch.device,
) -> Tensor:
    """Draws distinct cells, each with probability `share`, and returns their coordinates.

    The probability is lowered if more than `most` of the cells would be expected to be zeros.
    """
    cells = math.prod(shape)
    zeros = cells - nnz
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

    drawn = torch.stack([draw(length) for length in shape]).to(device)
    return distinct_cells(drawn, shape)
