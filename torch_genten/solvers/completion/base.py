"""What the solvers for completion share."""

import math

from ...kernels.precision import squared_norm
from ..cp.factors import FactorSolver
from ..cp.observations import Observations
from ..starts.initial import Start


class Completion(FactorSolver):
    """A model of the stored entries alone. A generated start is scaled to their size."""

    def __init__(self, data: Observations, start: Start) -> None:
        super().__init__(data, start)
        if start.weights is None:
            parts = data.entries.evaluated(self.factors)
            found = data.group.total(sum(float(squared_norm(model)) for model, _ in parts))
            self.scale(math.sqrt(data.squared_norm / found) if data.squared_norm and found else 1.0)

    def fit_at(self, error: float) -> float:
        """Returns the fit at this sum of squared errors."""
        total = self.data.squared_norm
        return 1 - math.sqrt(error / total) if total else 1.0
