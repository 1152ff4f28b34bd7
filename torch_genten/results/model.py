"""A fitted CP model."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from ..support.checks import FLOATING, check_integer, working_dtype
from ..support.extras import require
from .candidates import best_candidates
from .labels import Labels, find_mode, transform_of
from .measures import component_shares
from .new_slices import NewSlices
from .plots import plot_components


class Record(NamedTuple):
    """One iteration: its number from 1, the loss and fit after it, and how long it took."""

    iteration: int
    loss: float
    fit: float | None
    seconds: float


class Fitted(tuple[Tensor, list[Tensor]]):
    """A pair whose second item is the factors, with an account of the run that found it."""

    history: list[Record]
    converged: bool
    labels: Labels | None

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


class CPModel(Fitted):
    """The pair `(weights, factors)`, with an account of the run that found it.

    Solvers and `load` make these; the constructor is not public.

    Attributes:
        history: one record for each iteration, with `iteration`, `loss`, `fit` and `seconds`.
        converged: whether the run ended by its own stopping rule.
        labels: for each mode's name, the labels of its rows. None if none were given.
        held_out: on the entries that `holdout` kept out, the root mean square error, or the mean
            loss if that is not least squares. None if none were kept out.
    """

    held_out: float | None
    # The solver and those of its options that define the loss, as plain JSON values.
    _method: dict[str, Any]
    # The number by which rows without labels are shown first: that of the file which was fitted.
    _index_base: int

    def __new__(
        cls,
        weights: Tensor,
        factors: list[Tensor],
        history: Sequence[Record] = (),
        converged: bool = False,
        labels: Labels | None = None,
        method: Mapping[str, Any] | None = None,
        held_out: float | None = None,
        index_base: int = 0,
    ) -> Self:
        model = super().__new__(cls, (weights, factors))
        model.history, model.converged, model.labels = list(history), converged, labels
        model._method, model.held_out, model._index_base = dict(method or {}), held_out, index_base
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        history = [tuple(record) for record in self.history]
        return _restore, (*self, history, *self._account())

    def _account(self) -> tuple[bool, Labels | None, dict[str, Any], float | None, int]:
        """Lists the constructor's arguments that follow the history."""
        return self.converged, self.labels, self._method, self.held_out, self._index_base

    @property
    def weights(self) -> Tensor:
        """The components' weights, of shape (rank,)."""
        return self[0]

    @property
    def shares(self) -> Tensor:
        """Each component's share, of shape (rank,). They add up to 1.

        Under the Poisson loss it is of the events that the model expects, and otherwise of the
        model's sum of squares. A component that mainly cancels others can have a negative one.
        """
        return component_shares(*self, of_sum=self._counts_events)

    @property
    def _counts_events(self) -> bool:
        return bool(self._method.get("loss") == "poisson")

    @property
    def transform(self) -> dict[str, Any] | None:
        """How the table's values were changed before the fit, or None.

        `log1p` says whether their logarithm was taken. Then each slice of the mode named `scale`,
        if there is one, was divided by its entry in `divisors`.
        """
        return transform_of(self.labels)

    @property
    def new_slices(self) -> NewSlices | None:
        """After `update`, how well the model before it explained the new slices. Else None."""
        stream = self._method.get("stream")
        return stream and NewSlices.of(stream, self._counts_events)

    def predict(self, indices: Tensor | Sequence[Sequence[int]]) -> Tensor:
        """Returns the model's values, of shape (n,), at `indices` of shape (order, n)."""
        indices, order = self._as_indices(indices), len(self.factors)
        if indices.shape[:1] != (order,) or indices.dim() != 2:
            raise ValueError(
                f"indices has shape {tuple(indices.shape)}, but it needs a row for each mode and a "
                f"column for each cell: ({order}, n).{_advice(indices, order)}"
            )
        return torch.ops.genten.cp_values(indices, self.factors, self.weights)

    def top(self, indices: Tensor | Sequence[Any], mode: int | str, k: int = 10) -> Any:
        """Returns the `k` rows of `mode` at which the model is largest, for each index.

        Args:
            indices: (order, n), or (order,) for one. `indices[mode]` is ignored.
            mode: its number, or its name among the labels.

        Returns:
            `(values, indices)` as from `torch.topk`, each of shape (n, k) or (k,), the best first.
            A mode of fewer than `k` rows gives them all.
        """
        mode = find_mode(mode, self.labels, len(self.factors))
        return best_candidates(*self, self._as_indices(indices), mode, k)

    def _as_indices(self, indices: Any) -> Tensor:
        if isinstance(indices, tuple) and all(hasattr(row, "tolist") for row in indices):
            indices = torch.stack([torch.as_tensor(row) for row in indices])  # from `nonzero`
        return torch.as_tensor(indices, device=self.weights.device)

    def _row_names(self, mode: int) -> Sequence[Any]:
        """Returns a mode's labels, or else the numbers by which its rows are shown."""
        if self.labels:
            return list(self.labels.values())[mode]
        return range(self._index_base, self._index_base + len(self.factors[mode]))

    def to(self, *arguments: Any, **options: Any) -> "CPModel":
        """Returns the model on another device or in another dtype, with all else that it holds.

        It takes the arguments of `Tensor.to`.
        """
        weights, *factors = (t.to(*arguments, **options) for t in (self.weights, *self.factors))
        if weights.dtype not in FLOATING:
            raise TypeError(f"a model cannot have dtype {weights.dtype}; use a real floating one")
        narrower = torch.finfo(weights.dtype).max < torch.finfo(self.weights.dtype).max
        if narrower and (self.weights.abs() > torch.finfo(weights.dtype).max).any():
            raise OverflowError(f"the model's weights exceed {weights.dtype}")
        return CPModel(weights, factors, self.history, *copy.deepcopy(self._account()))

    def numpy(self) -> tuple[NDArray[Any], list[NDArray[Any]]]:
        """Copies `(weights, factors)` to NumPy, for tlviz, pyttb and TensorLy's NumPy backend."""
        dtype = working_dtype(self.weights.dtype)
        tensors = (t.detach().cpu().to(dtype, copy=True) for t in (self.weights, *self.factors))
        weights, *factors = (tensor.numpy() for tensor in tensors)
        return weights, factors

    def cp_copy(self) -> Any:
        """Copies the model to a TensorLy `CPTensor`. Its `cp_permute_factors` calls this."""
        return require("tensorly.cp_tensor", "cp_copy").CPTensor(tuple(self)).cp_copy()

    def plot(self, *, components: int = 16) -> Any:
        """Returns a matplotlib figure of the first `components`, and of the run's progress."""
        shares = self.shares[: check_integer("components", components, 1)].tolist()
        return plot_components(self.factors, shares, self.history, self.labels, self._index_base)

    def __repr__(self) -> str:
        fit = "None" if self.fit is None else f"{self.fit:.6g}"
        held_out = "" if self.held_out is None else f" held_out={self.held_out:.6g},"
        return (
            f"CPModel(shape={self._shape}, rank={len(self.weights)}, fit={fit},{held_out} "
            f"iterations={len(self.history)}, converged={self.converged})"
        )


def _advice(indices: Tensor, order: int) -> str:
    if indices.shape == (order,):
        return " For one cell, pass a column, such as " + str([[int(i)] for i in indices]) + "."
    transposed = indices.dim() == 2 and indices.shape[1] == order
    return " These have a row for each cell, so pass their transpose." * transposed


def _restore(weights: Tensor, factors: list[Tensor], history: Any, *rest: Any) -> CPModel:
    """Pickles call this by name: it must keep its place and its arguments."""
    return CPModel(weights, factors, [Record(*record) for record in history], *rest)


# It only stores what it is given, so `torch.load` may call it under `weights_only`.
torch.serialization.add_safe_globals([_restore])
