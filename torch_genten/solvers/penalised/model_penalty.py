"""The penalties of all modes, and what each does to the updates of the others.

A penalty acts on its factor times the weights, and an update of any mode changes the weights. So in
one mode's equations, the other modes' penalties appear as a ridge. Without that ridge, the update
would grow the weights back by as much as those penalties have shrunk them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...objective import Objective
from ...support.arithmetic import as_divisor
from ..driver.checkpoints import stored
from ..gaps import GapFlags
from .mode_penalty import ModePenalty, UnitCosts

# The ridge that stands for a penalty grows without bound as a component's weight nears zero. It is
# capped at this, where one update already divides the weight by about this number.
_LARGEST_RIDGE = 1e4


class ModelPenalty:
    """The state of one solver's penalties, for a tensor that is divided by 2**`exponent`.

    The methods take the weights that go with unit columns in the free modes, and with the fixed
    factors as they were given. Their argument `costs` returns the `UnitCosts` of a mode's present
    columns.
    """

    def __init__(
        self, objective: Objective, exponent: int, gaps: GapFlags, like_weights: Tensor
    ) -> None:
        filled = {mode: flags for mode, flags in gaps.items() if mode in objective.whole_modes}
        self.modes = {
            mode: ModePenalty(objective.penalties[mode], exponent, filled.get(mode))
            for mode in objective.penalised_modes
        }
        # We have no formula for a user's penalty, so `note_update` estimates its ridge from its
        # mode's last update.
        self._ridges = {mode: torch.zeros_like(like_weights) for mode in objective.custom_modes}

    def __bool__(self) -> bool:
        return bool(self.modes)

    def ridge(self, mode: int, weights: Tensor, costs: Callable[[int], UnitCosts]) -> Tensor:
        """Returns (rank,), what the other modes' penalties add to the diagonal of the equations."""
        total = torch.zeros_like(weights)
        for other in self.modes.keys() - {mode}:
            if other in self._ridges:
                total += self._ridges[other]
                continue
            linear, quadratic = costs(other)
            # The linear cost is replaced by the parabola that touches it at the present weight and
            # lies above it elsewhere. So an update that lowers the parabola lowers the cost too.
            total += torch.where(linear > 0, linear / (2 * weights), 0).clamp_(max=_LARGEST_RIDGE)
            total += quadratic
        return total

    def note_update(self, mode: int, rows: Tensor, remainder: Tensor) -> None:
        """Estimates the ridge that stands for a user's penalty, from its mode's new rows.

        `remainder` is the residual of the least-squares equations at those rows. At a minimum, it
        equals half of the penalty's gradient.
        """
        squares = as_divisor(rows.square().sum(0))
        self._ridges[mode].copy_(((rows * remainder).sum(0) / squares).clamp_(0, _LARGEST_RIDGE))

    def value(
        self, weights: Tensor, costs: Callable[[int], UnitCosts], rows: Callable[[int], Tensor]
    ) -> float:
        """Sums the penalties. `rows` gives a mode's factor times the weights."""
        total = 0.0
        for mode, penalty in self.modes.items():
            linear, quadratic = costs(mode)
            total += float(weights @ (linear + quadratic * weights))
            total += penalty.custom_value(rows(mode)) if penalty.custom else 0.0
        return total

    def state(self) -> dict[str, Tensor]:
        return {f"penalty_ridge.{mode}": ridge for mode, ridge in self._ridges.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        for name, ridge in self.state().items():
            ridge.copy_(stored(state, name, ridge.shape))
