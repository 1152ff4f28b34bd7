"""The old model, as it stands for the entries that have gone by."""

import contextlib
import itertools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...objective import Objective
from ...results import CPModel
from ...results.measures import unit_columns
from ..gaps import GapFlags

# No slice's weight falls below this, so that its row of the factor keeps its digits in float32.
_LEAST_DISCOUNT = 1e-6


def discounts_of(model: CPModel, mode: int) -> list[float]:
    """Returns the weight that each slice along `mode` had in the loss of the model's last fit."""
    length = model._shape[mode]
    if model._stream is None or model._stream.mode != mode:
        return [1.0] * length
    with contextlib.suppress(TypeError, ValueError):
        runs = model._stream.discounts
        if sum(n for n, _ in runs) == length and all(n > 0 and 0 < d <= 1 for n, d in runs):
            return [discount for count, discount in runs for _ in range(count)]
    raise ValueError(f"the model's record of its stream does not fit its {length:,} slices")


def discounted(discounts: list[float], forget: float) -> list[float]:
    return [max(discount * forget, _LEAST_DISCOUNT) for discount in discounts]


def as_runs(discounts: list[float]) -> list[list[Any]]:
    """Lists `[count, discount]` for each run of equal ones, which is how models store them."""
    return [[len(list(run)), discount] for discount, run in itertools.groupby(discounts)]


@dataclass
class Past:
    """A model that is about to be updated.

    Attributes:
        model: in the dtype of the work, with unit columns in the factors that are not fixed.
        shape: that of the updated model.
        before, now: the weight of each old slice in the last fit's loss, and in this one's.
        new_gaps: flags the new slices that are unknown. An old one counts as the model has it.
    """

    model: CPModel
    mode: int
    shape: tuple[int, ...]
    before: Tensor
    now: Tensor
    new_gaps: GapFlags

    @property
    def length(self) -> int:
        """Counts the old slices."""
        return self.model._shape[self.mode]

    @property
    def objective(self) -> Objective:
        return self.model._objective

    def as_last_fitted(self, power: float) -> tuple[Tensor, list[Tensor]]:
        """Returns the model as last fitted, with each row times a power of its discount."""
        factors = self.scaled(self.model.factors, self.before**power)
        return unit_columns(self.model.weights, factors, self.objective.free_modes)

    def scaled(self, factors: list[Tensor], multiples: Tensor) -> list[Tensor]:
        """Multiplies each old slice's row."""
        return [f * multiples[:, None] if m == self.mode else f for m, f in enumerate(factors)]

    def padded(self, factors: list[Tensor]) -> list[Tensor]:
        """Adds zeros for the new rows of every mode, in which the past had no entry."""
        pairs = zip(factors, self.shape, strict=True)
        return [torch.nn.functional.pad(f, (0, 0, 0, length - len(f))) for f, length in pairs]
