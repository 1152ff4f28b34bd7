"""What the solvers for completion share."""

import math

from torch import Tensor

from ...kernels.precision import squared_norm, wide_sum
from ..cp.factors import FactorSolver
from ..cp.observations import Observations
from ..starts.initial import Start


class Completion(FactorSolver):
    """The base of the solvers that fit the stored entries alone.

    A generated start is scaled so that its values at the entries have the norm of the data.
    """

    def __init__(self, data: Observations, start: Start) -> None:
        super().__init__(data, start)
        if start.weights is None:
            parts = data.entries.evaluated(self.factors)
            found = data.group.total(sum(float(self._squares(model)) for model, _ in parts))
            self.scale(math.sqrt(data.squared_norm / found) if data.squared_norm and found else 1.0)

    def _squares(self, model: Tensor) -> Tensor:
        return (
            squared_norm(model)
            if self.data.weights is None
            else wide_sum(self.data.weighted(model.square_()))
        )

    def dropped_row(self, mode: int) -> Tensor:
        return super().dropped_row(mode) * (not self.data.implicit_zeros)

    def fit_at(self, error: float) -> float:
        """Returns the fit at this sum of squared errors."""
        total = self.data.squared_norm
        return 1 - math.sqrt(error / total) if total else 1.0
