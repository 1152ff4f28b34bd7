"""A fitted CP model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .labels import Labels
from .plots import plot_components


class Record(NamedTuple):
    """One iteration: its number from 1, the loss and fit after it, and how long it took."""

    iteration: int
    loss: float
    fit: float | None
    seconds: float


class CPModel(tuple[Tensor, list[Tensor]]):
    """The pair `(weights, factors)`, with an account of the run that found it.

    Solvers and `load` make these; the constructor is not public.

    Attributes:
        history: one record for each iteration, with `iteration`, `loss`, `fit` and `seconds`.
        converged: whether the run ended by its own stopping rule.
        labels: for each mode's name, the labels of its rows. None if none were given.
        held_out: on the entries that `holdout` kept out, the root mean square error, or the mean
            loss if that is not least squares. None if none were kept out.
    """

    history: list[Record]
    converged: bool
    labels: Labels | None
    held_out: float | None
    # The solver and those of its options that define the loss, as plain JSON values.
    _method: dict[str, Any]

    def __new__(
        cls,
        weights: Tensor,
        factors: list[Tensor],
        history: Sequence[Record] = (),
        converged: bool = False,
        labels: Labels | None = None,
        method: Mapping[str, Any] | None = None,
        held_out: float | None = None,
    ) -> Self:
        model = super().__new__(cls, (weights, factors))
        model.history, model.converged, model.labels = list(history), converged, labels
        model._method, model.held_out = dict(method or {}), held_out
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        history = [tuple(record) for record in self.history]
        return _restore, (*self, history, self.converged, self.labels, self._method, self.held_out)

    @property
    def weights(self) -> Tensor:
        """The components' weights, of shape (rank,)."""
        return self[0]

    @property
    def factors(self) -> list[Tensor]:
        """One (length, rank) matrix for each mode."""
        return self[1]

    @property
    def fit(self) -> float | None:
        """1 − ‖X − M‖ / ‖X‖. None if the loss was not least squares, or is not known."""
        return self.history[-1].fit if self.history else None

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    def predict(self, indices: Tensor | Sequence[Sequence[int]]) -> Tensor:
        """Returns the model's values, of shape (n,), at `indices` of shape (order, n)."""
        indices = torch.as_tensor(indices, device=self.weights.device)
        return torch.ops.genten.cp_values(indices, self.factors, self.weights)

    def plot(self, *, components: int = 16) -> Any:
        """Returns a matplotlib figure of the first `components`, and of the run's progress."""
        return plot_components(*self, self.labels, self.history, components)

    def __repr__(self) -> str:
        fit = "None" if self.fit is None else f"{self.fit:.6g}"
        held_out = "" if self.held_out is None else f" held_out={self.held_out:.6g},"
        return (
            f"CPModel(shape={self._shape}, rank={len(self.weights)}, fit={fit},{held_out} "
            f"iterations={len(self.history)}, converged={self.converged})"
        )


def _restore(weights: Tensor, factors: list[Tensor], history: Any, *rest: Any) -> CPModel:
    """Pickles call this by name: it must keep its place and its arguments."""
    return CPModel(weights, factors, [Record(*record) for record in history], *rest)
