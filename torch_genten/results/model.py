"""A fitted CP model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ..objective import Objective
from ..objective.penalties import Penalty, Smooth
from ..support.checks import check_integer
from ..support.extras import require
from ..support.interfaces import Coordinates, ModelLike, TableLike, TensorLike
from .fitted import Fitted
from .fitted import Record as Record  # pickles look for it here
from .forecasts import continued_labels, continued_rows
from .labels import Labels, find_mode, mode_names, transform_of
from .measures import component_shares
from .new_slices import NewSlices, Stream, Watch
from .plots import Band, plot_components
from .timelines import Gaps, checked_gaps
from .top_labels import TopLabels

if TYPE_CHECKING:  # matplotlib is optional, and is imported only when a figure is drawn
    from matplotlib.figure import Figure


class CPModel(Fitted):
    """A fitted CP model: a sum of components, each a weight times one column of every factor.

    It unpacks as the pair `(weights, factors)`. The columns have unit length, and the heaviest
    component comes first. From a generated start, each column's largest entry is positive, except
    in the last mode that may be negative.

    The solvers and `load` make these; the constructor is not public. Once `torch_genten` is
    imported, `torch.load` reads one with its default `weights_only`. In a notebook, a model shows
    as a table of its first components.

    Attributes:
        history: a `Record` for each iteration of the fit.
        converged: whether the fit ended by its own stopping rule, and not at `max_iter`.
        labels: for each mode's name, the labels of its rows. It is None if the fit was given none.
        held_out: the error on the entries that `holdout` kept out. That is the root mean square
            error under least squares, and else the mean loss. It is None if none were kept out.

    Example:
        >>> weights, factors = genten.cp_als(torch.ones(2, 8), 1)
        >>> round(weights.item(), 3), [tuple(factor.shape) for factor in factors]
        (4.0, [(2, 1), (8, 1)])
    """

    _FIRST = "weights"
    # The loss and the penalties that the fit minimised.
    _objective: Objective
    # The share of the entries that the fit kept out.
    _holdout: float
    # The three matrices of a learned `RowPrior`, as nested lists.
    _prior: list[Any] | None
    # The discounts and the errors that the last `update` recorded.
    _stream: Stream | None
    # The measures of the latest slices, against which `update` judges new ones.
    _watch: Watch
    # By mode, the rows of the slices of which nothing was known, where the rows are in an order.
    _gaps: dict[int, list[int]]
    # How the table or file was read, so that further ones are read alike.
    _reading: dict[str, Any]

    def __new__(
        cls,
        weights: Tensor,
        factors: list[Tensor],
        history: Iterable[Sequence[Any]] = (),
        converged: bool = False,
        labels: Labels | None = None,
        method: Mapping[str, Any] | None = None,
        held_out: float | None = None,
        index_base: int = 0,
    ) -> Self:
        model = super().__new__(cls, weights, factors, history, converged, labels)
        method = method or {}
        model._objective = Objective.from_json(method, len(factors))
        model._holdout = method.get("holdout", 0.0)
        model._standard_error = float(method.get("standard_error", 0))
        model._prior = method.get("prior")
        model._stream = Stream(**method["stream"]) if "stream" in method else None
        model._watch = Watch.from_json(dict(method.get("watch", {})), len(factors))
        model._gaps = checked_gaps(method.get("gaps", ()), model._shape)
        model._reading = dict(method.get("reading", {}))
        model.held_out = held_out
        model._index_base = index_base
        return model

    def _method_as_json(self) -> dict[str, Any]:
        """Returns the constructor's `method`, which is the form that files and pickles hold."""
        optional = {
            "holdout": self._holdout,
            "standard_error": self._standard_error,
            "prior": self._prior,
            "stream": self._stream and self._stream._asdict(),
            "watch": self._watch.as_json(),
            "reading": self._reading,
            "gaps": list(map(list, self._gaps.items())),
        }
        return self._objective.as_json() | {key: part for key, part in optional.items() if part}

    def _parameters(self) -> dict[str, Tensor]:
        prior = torch.tensor(self._prior or [], dtype=torch.float64, device="cpu")
        return self._tensors() | ({"prior": prior} if self._prior else {})

    def _set_parameters(self, parameters: Mapping[str, Tensor]) -> None:
        super()._set_parameters(parameters)
        self._prior = self._prior and parameters["prior"].tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        run = list(map(tuple, self.history)), self.converged, self.labels
        return _restore, (*self, *run, self._method_as_json(), self.held_out, self._index_base)

    @property
    def weights(self) -> Tensor:
        """The components' weights, of shape (rank,)."""
        return self[0]

    @property
    def shares(self) -> Tensor:
        """Each component's share, of shape (rank,). They add up to 1.

        Under the Poisson loss it is of the events that the model expects, and otherwise of the
        model's sum of squares over all cells. A component that mainly cancels others can have a
        negative share.
        """
        return component_shares(*self, of_sum=self._counts_events)

    @property
    def _is_penalised(self) -> bool:
        return self._objective.is_penalised

    @property
    def _counts_events(self) -> bool:
        return self._objective.loss.name == "poisson"

    @property
    def transform(self) -> dict[str, Any] | None:
        """How the table's values were changed before the fit, or None.

        `log1p` says whether their logarithm was taken. Then each slice of the mode named `scale`,
        if there is one, was divided by its entry in `divisors`. After the command's `--center`,
        there are also `center` and `means`, which were subtracted between those two steps.
        """
        return transform_of(self.labels)

    @property
    def penalties(self) -> dict[int, list[Penalty]]:
        """For each penalised mode's number, its penalties, with any strength that was learned."""
        return {mode: list(own) for mode, own in self._objective.given.items()}

    @property
    def new_slices(self) -> NewSlices | None:
        """After `update`, how well the model before it explained the new slices. Else None."""
        return self._stream and self._analysis.new_slices(self)

    def _values_at(self, cells: Tensor) -> Tensor:
        return torch.ops.genten.cp_values(cells, self.factors, self.weights)

    def top(
        self,
        indices: Coordinates | Sequence[int] | TableLike,
        mode: int | str,
        k: int = 10,
        exclude: TensorLike | TableLike | None = None,
        *,
        original_scale: bool = False,
    ) -> torch.return_types.topk | TopLabels:
        """Finds the rows of one mode at which the model is largest, for each of some queries.

        Args:
            indices: the queries' row numbers, of shape (order, n), or (order,) for one.
                `indices[mode]` is ignored. For a model with labels, it may be a table with a row
                for each query, and a column for every mode but `mode`.
            mode: the mode of the candidates, by its number or its name.
            k: how many to find. A mode of fewer rows gives them all.
            exclude: a tensor or a table whose cells are left out, such as the data that were
                fitted. Of a dense tensor, those are the cells that the model took as its entries.
            original_scale: whether to undo the model's `transform`, and rank on that scale.

        Returns:
            `(values, indices)` as from `torch.topk`, each of shape (n, k) or (k,), the best first.
            Where `exclude` leaves fewer than `k`, the rest have the value −inf and the index −1.
            The answer to a table also has `labels`, with a list for each query, and `to_frame()`.

        Raises:
            ValueError: if a query has a label that the model lacks, or `exclude` another shape.
            IndexError: if a row number lies outside its mode.

        Example:
            >>> plays = {"user": ["ann", "ann", "bo"], "song": ["hey", "yo", "hey"]}
            >>> x, labels = genten.from_table(plays, ["user", "song"])
            >>> genten.cp_als(x, 1, labels=labels).top({"user": "bo"}, "song", exclude=x).labels
            [['yo']]
        """
        return self._analysis.top(self, indices, mode, k, exclude, original_scale)

    def residuals(self, x: TensorLike, mode: int | str) -> Tensor:
        """Measures the model's error on each slice of some data. Weights are not applied.

        Args:
            x: any array that `cp_als` takes, in the model's shape. One from `from_table` or xarray
                is matched by label, and may have only some of the model's labels.
            mode: the mode whose slices are measured, by its number or its name.

        Returns:
            A float64 vector on the CPU, with a number for each slice of `x`, or NaN if nothing of
            the slice is known. Under least squares it is the norm of the residual, or after
            `cp_complete` its root mean square. Under the Poisson loss it is the squared error as
            a multiple of what chance would give, so about 1 for a good fit, whatever the volume.
            Under other losses it is the mean of the loss above the least that it could be.

        Raises:
            ValueError: if `x` has another shape, an unknown label, or another transform.

        Example:
            >>> model = genten.cp_als(torch.ones(2, 2), 1)
            >>> model.residuals(torch.tensor([[1.0, 1.0], [4.0, 5.0]]), 0).round().tolist()
            [0.0, 5.0]
        """
        return self._analysis.residuals(self, x, mode)

    def forecast(self, mode: int | str, steps: int) -> Self:
        """Continues the model past the end of a mode that was fitted with the penalty `Smooth`.

        The new rows are those that the penalty finds smoothest. So with a period they repeat the
        recent pattern, and without one they stay level.

        Args:
            mode: the mode to continue, by its number or its name.
            steps: the number of new rows. Their labels continue dates, or evenly spaced numbers.

        Returns:
            A longer model, with the same weights and the same old rows.

        Raises:
            ValueError: if the mode has no `Smooth`, or a cyclic one.

        Example:
            >>> x = torch.tensor([[1.0, 5.0, 1.0, 5.0, 1.0]])
            >>> model = genten.cp_als(x, 1, penalties={1: genten.penalties.Smooth(1, period=2)})
            >>> model.forecast(1, 2).predict([[0, 0], [5, 6]]).round()
            tensor([5., 1.])
        """
        mode = find_mode(mode, self.labels, len(self.factors))
        steps = check_integer("steps", steps, 1)
        name = mode_names(self.labels, len(self.factors))[mode]
        length = self._shape[mode]
        longer = self._copy()
        longer.factors[mode] = continued_rows(
            self.factors[mode], self._objective.penalties[mode], steps, name
        )
        longer.labels = self.labels and continued_labels(self.labels, name, steps)
        longer._gaps = self._gaps | {
            mode: [*self._gaps.get(mode, ()), *range(length, length + steps)]
        }
        longer._stream = None
        longer._watch = Watch({})
        return longer

    def _gaps_of(self, mode: int) -> Gaps:
        return Gaps(self._gaps.get(mode, []), mode in self._objective.modes_with(Smooth))

    def cp_copy(self) -> ModelLike:
        """Copies the model to TensorLy, whose `cp_permute_factors` calls this method.

        Returns:
            A TensorLy `CPTensor`. TensorLy's backend must be one that works on torch tensors.

        Raises:
            ImportError: if TensorLy is not installed.

        Example:
            >>> import tensorly
            >>> with tensorly.backend_context("torch_genten"):
            ...     genten.cp_als(torch.ones(2, 3), 1).cp_copy().rank
            1
        """
        return require("tensorly.cp_tensor", "cp_copy").CPTensor(tuple(self)).cp_copy()

    def plot(self, *, components: int = 16) -> "Figure":
        """Draws each component in each mode, and below them how the fit went.

        A mode whose rows have an order, such as dates, is drawn as a line. Any other shows its
        heaviest labels as bars.

        Args:
            components: the number of components to draw, from the first.

        Returns:
            A matplotlib figure, which `savefig` writes to a file. No window is opened.

        Raises:
            ImportError: if matplotlib is not installed.

        Example:
            >>> len(genten.cp_als(torch.ones(2, 3), 1).plot().axes)
            3
        """
        return self._plot(components, None)

    def _plot(self, components: int, bands: Sequence[Band] | None) -> Any:
        shares = self.shares[: check_integer("components", components, 1)].tolist()
        gaps = list(map(self._gaps_of, range(len(self.factors))))
        return plot_components(
            self.factors, shares, self.history, self.labels, self._index_base, gaps, bands
        )

    def __repr__(self) -> str:
        return self._describe(f"rank={len(self.weights)}")


def _restore(*arguments: Any) -> CPModel:
    """Pickles call this by name: it must keep its place and its arguments."""
    return CPModel(*arguments)


# It only stores what it is given, so `torch.load` may call it under `weights_only`.
torch.serialization.add_safe_globals([_restore])
