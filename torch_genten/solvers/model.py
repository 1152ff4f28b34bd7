"""A fitted CP model."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor


class Record(NamedTuple):
    """One iteration: its number from 1, the loss and fit after it, and how long it took."""

    iteration: int
    loss: float
    fit: float
    seconds: float


class CPModel(tuple[Tensor, list[Tensor]]):
    """The pair `(weights, factors)`, with an account of the run that found it.

    Attributes:
        weights: shape (rank,).
        factors: one (length, rank) matrix for each mode.
        fit: 1 − ‖X − M‖ / ‖X‖.
        history: one record for each iteration, with `iteration`, `loss`, `fit` and `seconds`.
        converged: whether `tol` ended the run.
    """

    history: list[Record]
    converged: bool

    def __new__(
        cls, weights: Tensor, factors: list[Tensor], history: Sequence[Record], converged: bool
    ) -> Self:
        model = super().__new__(cls, (weights, factors))
        model.history, model.converged = list(history), converged
        return model

    def __getnewargs__(self) -> tuple[Any, ...]:
        return *self, self.history, self.converged

    @property
    def weights(self) -> Tensor:
        return self[0]

    @property
    def factors(self) -> list[Tensor]:
        return self[1]

    @property
    def fit(self) -> float:
        return self.history[-1].fit

    def predict(self, indices: Tensor | Sequence[Sequence[int]]) -> Tensor:
        """The model's values, of shape (n,), at `indices` of shape (order, n)."""
        indices = torch.as_tensor(indices, device=self.weights.device)
        return torch.ops.genten.cp_values(indices, self.factors, self.weights)

    def __repr__(self) -> str:
        return (
            f"CPModel(shape={tuple(len(factor) for factor in self.factors)}, "
            f"rank={len(self.weights)}, fit={self.fit:.6g}, iterations={len(self.history)}, "
            f"converged={self.converged})"
        )
