"""What CP and Tucker models have in common."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..support.checks import FLOATING, working_dtype
from ..support.interfaces import Coordinates, TableLike
from .labels import Labels

if TYPE_CHECKING:  # pandas is optional, and is imported only when a frame is made
    from pandas import DataFrame

# An argument of `Tensor.to`.
Target = torch.device | torch.dtype | Tensor | str | int | bool | None


class Record(NamedTuple):
    """One iteration of a run, as `model.history` lists it and a callback receives it.

    Attributes:
        iteration: its number, counted from 1.
        loss: the value that the solver minimises, after the iteration. It includes any penalties.
        fit: 1 − ‖X − M‖ / ‖X‖ for the data X and the model M after the iteration. It is None
            unless the loss is least squares.
        seconds: the time that it took.

    Example:
        >>> first = genten.cp_als(torch.ones(2, 3), 1).history[0]
        >>> first.iteration, round(first.fit, 2)
        (1, 1.0)
    """

    iteration: int
    loss: float
    fit: float | None
    seconds: float


class Analysis(NamedTuple):
    """The functions of `analysis/` that a model's methods call.

    They need the readers and the solvers, which import this module. So this module cannot import
    them, and that package hands them in when it is imported.
    """

    predict: Callable[..., Tensor]
    top: Callable[..., Any]
    to_frame: Callable[..., Any]
    as_html: Callable[..., str]
    residuals: Callable[..., Tensor]
    watch_fitted_slices: Callable[..., Any]
    watch_new_slices: Callable[..., Any]
    new_slices: Callable[..., Any]
    alarms: Callable[..., Any]


class Fitted(tuple[Tensor, list[Tensor]]):
    """A pair whose second item is the factors, with an account of the run that found it."""

    # The name of the pair's first item.
    _FIRST: ClassVar[str]
    _analysis: ClassVar[Analysis]
    history: list[Record]
    converged: bool
    labels: Labels | None
    held_out: float | None = None
    # The standard error of `held_out`, or 0 if it is not known.
    _standard_error = 0.0
    # The number by which rows without labels are shown first: that of the file which was fitted.
    _index_base = 0

    def __new__(
        cls,
        first: Tensor,
        factors: list[Tensor],
        history: Iterable[Sequence[Any]] = (),
        converged: bool = False,
        labels: Labels | None = None,
    ) -> Self:
        model = super().__new__(cls, (first, factors))
        model.history = [Record(*record) for record in history]
        model.converged = converged
        model.labels = labels
        return model

    @property
    def factors(self) -> list[Tensor]:
        """One matrix for each mode, with a row for each label and a column for each component."""
        return self[1]

    @property
    def fit(self) -> float | None:
        """How much of the data X the model M explains: 1 − ‖X − M‖ / ‖X‖, which is 1 at best.

        It is None if the loss was not least squares, or if the model came without a history. A
        tensor of zeros has a fit of 1.
        """
        return self.history[-1].fit if self.history else None

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    def _shortfall(self) -> float:
        """Returns a number by which the models of one run are compared. The lowest is the best."""
        if self.held_out is not None:
            return self.held_out
        # The fit keeps its digits where the loss does not, but it knows nothing of a penalty.
        return self.history[-1].loss if self.fit is None or self._is_penalised else -self.fit

    @property
    def _is_penalised(self) -> bool:
        return False

    def _tensors(self) -> dict[str, Tensor]:
        """Returns the pair's tensors, under the names that files give them."""
        return {self._FIRST: self[0]} | {f"factors.{m}": f for m, f in enumerate(self.factors)}

    def _parameters(self) -> dict[str, Tensor]:
        """Returns all the tensors that a solver has fitted, by name."""
        return self._tensors()

    def _set_parameters(self, parameters: Mapping[str, Tensor]) -> None:
        """Overwrites all that `_parameters` names."""
        for name, tensor in self._tensors().items():
            tensor.copy_(parameters[name])

    def _copy(self) -> Self:
        return self._with(*(tensor.clone() for tensor in self._tensors().values()))

    def _with(self, first: Tensor, *factors: Tensor) -> Self:
        """Returns a model of these tensors, with all else that this one holds."""
        twin = tuple.__new__(type(self), (first, list(factors)))
        vars(twin).update(vars(self), history=list(self.history))
        return twin

    def to(self, *arguments: Target, **options: Target) -> Self:
        """Moves the model to another device, or casts it to another dtype.

        Args:
            *arguments: a device, a dtype or both, as `torch.Tensor.to` takes them.
            **options: the same by name, as `device=` and `dtype=`.

        Returns:
            A model with the same labels, history and objective. This one is not changed.

        Raises:
            TypeError: if the dtype is not a real floating one.
            OverflowError: if a weight is too large for the dtype.

        Example:
            >>> genten.cp_als(torch.ones(2, 3), 1).to(torch.float64).weights.dtype
            torch.float64
        """
        move: Callable[..., Tensor] = Tensor.to
        moved = self._with(*(move(t, *arguments, **options) for t in self._tensors().values()))
        moved.labels = copy.deepcopy(self.labels)
        dtype = moved[0].dtype
        if dtype not in FLOATING:
            raise TypeError(f"a model cannot have dtype {dtype}; use a real floating one")
        largest = torch.finfo(dtype).max
        if largest < torch.finfo(self[0].dtype).max and (self[0].abs() > largest).any():
            raise OverflowError(f"the model's {self._FIRST} would exceed {dtype}")
        return moved

    def numpy(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Copies the model to NumPy, in the form that TLViz and TensorLy's NumPy backend take.

        Returns:
            The weights, or a Tucker model's core, and the list of factors. For pyttb, pass them
            as `pyttb.ktensor(factors, weights)`. Half precision becomes float32.

        Example:
            >>> weights, factors = genten.cp_als(torch.ones(2, 3), 1).numpy()
            >>> factors[1].shape
            (3, 1)
        """
        dtype = working_dtype(self[0].dtype)
        tensors = (t.detach().cpu().to(dtype, copy=True) for t in self._tensors().values())
        first, *factors = (tensor.numpy() for tensor in tensors)
        return first, factors

    def predict(self, indices: Coordinates | TableLike, *, original_scale: bool = False) -> Tensor:
        """Returns the model's value at each of some cells.

        Args:
            indices: the cells' row numbers, of shape (order, n). For a model with labels it may
                be a table with a row for each cell, in any form that `from_table` reads. It needs
                the columns that the model was made from. In a dict, one label stands for all rows.
            original_scale: whether to undo the model's `transform`. Under the Bernoulli losses,
                this turns the odds or their logarithm into a probability.

        Returns:
            The values, of shape (n,), in the order of the cells.

        Raises:
            ValueError: if the table has a label that the model lacks, or lacks a column.
            IndexError: if a row number lies outside its mode.

        Example:
            >>> sales = {"shop": ["a", "a", "b", "b"], "day": [1, 2, 1, 2], "n": [1, 2, 3, 6]}
            >>> x, labels = genten.from_table(sales, ["shop", "day"], value="n")
            >>> model = genten.cp_als(x, 1, labels=labels)
            >>> model.predict({"shop": ["b", "a"], "day": 2}).round().tolist()
            [6.0, 2.0]
        """
        return self._analysis.predict(self, indices, original_scale)

    def to_frame(self) -> "DataFrame":
        """Lists every entry of every factor in a table. It needs pandas.

        Returns:
            A data frame with the columns `mode`, `label`, `component` (counted from 1) and
            `loading`. Under the Poisson loss there is also `share`: the part of the component's
            events that have this label.

        Raises:
            ImportError: if pandas is not installed.

        Example:
            >>> genten.gcp(torch.tensor([[1, 3], [1, 3]]), 1).to_frame()["share"].round(2).tolist()
            [0.5, 0.5, 0.25, 0.75]
        """
        return self._analysis.to_frame(self)

    def _repr_html_(self) -> str:
        return self._analysis.as_html(self)

    def _values_at(self, cells: Tensor) -> Tensor:
        """Returns the model's values at (order, n) row numbers, which have not been checked."""
        raise NotImplementedError

    def _row_names(self, mode: int) -> Sequence[Any]:
        """Returns a mode's labels, or else the numbers by which its rows are shown."""
        if self.labels:
            return list(self.labels.values())[mode]
        return range(self._index_base, self._index_base + len(self.factors[mode]))

    def _as_indices(self, indices: Any) -> Tensor:
        if isinstance(indices, tuple) and all(hasattr(row, "tolist") for row in indices):
            indices = torch.stack([torch.as_tensor(row) for row in indices])  # from `nonzero`
        try:
            return torch.as_tensor(indices, device=self[0].device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                "indices must be row numbers, or a table of labels with a column for each mode, "
                f"such as {{'user': ['ann', 'bo'], 'item': 'tea'}} ({error})"
            ) from None

    def _as_cells(self, indices: Any) -> Tensor:
        """Converts the argument of `predict`, and requires the shape (order, n)."""
        indices = self._as_indices(indices)
        order = len(self.factors)
        if indices.shape[:1] != (order,) or indices.dim() != 2:
            raise ValueError(
                f"indices has shape {tuple(indices.shape)}, but it needs a row for each mode and a "
                f"column for each cell: ({order}, n).{_advice(indices, order)}"
            )
        return indices

    def _describe(self, size: str) -> str:
        fit = "None" if self.fit is None else f"{self.fit:.6g}"
        held_out = "" if self.held_out is None else f" held_out={self.held_out:.6g},"
        return (
            f"{type(self).__name__}(shape={self._shape}, {size}, fit={fit},{held_out} "
            f"iterations={len(self.history)}, converged={self.converged})"
        )


Model = TypeVar("Model", bound=Fitted)


def _advice(indices: Tensor, order: int) -> str:
    if indices.shape == (order,):
        return " For one cell, pass a column, such as " + str([[int(i)] for i in indices]) + "."
    transposed = indices.dim() == 2 and indices.shape[1] == order
    return " These have a row for each cell, so pass their transpose." * transposed
