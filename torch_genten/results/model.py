"""A fitted CP model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..objective import Objective
from ..objective.penalties import Penalty, Smooth
from ..support.checks import check_integer
from ..support.extras import require
from .fitted import Cells, Fitted
from .fitted import Record as Record  # pickles look for it here
from .forecasts import continued_labels, continued_rows
from .labels import Labels, find_mode, mode_names, transform_of
from .measures import component_shares
from .new_slices import NewSlices, Stream, Watch
from .plots import Band, plot_components
from .timelines import Gaps, checked_gaps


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

    _FIRST = "weights"
    # What was minimised, and the share of the entries that was kept out of that.
    _objective: Objective
    _holdout: float
    # The three matrices of a learned `RowPrior`, as nested lists.
    _prior: list[Any] | None
    # What the last `update` left for the next.
    _stream: Stream | None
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
        model's sum of squares. A component that mainly cancels others can have a negative one.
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
        indices: Cells,
        mode: int | str,
        k: int = 10,
        exclude: Any = None,
        *,
        original_scale: bool = False,
    ) -> Any:
        """Finds the rows of one mode at which the model is largest, for each of some queries.

        Args:
            indices: the queries' row numbers, of shape (order, n), or (order,) for one.
                `indices[mode]` is ignored. It may also be a table as in `predict`, which needs no
                column for `mode`.
            mode: its number, or its name among the labels.
            k: how many to find. A mode of fewer rows gives them all.
            exclude: a tensor or a table whose cells are left out, such as the data that were
                fitted. Of a dense tensor, those are the cells that the model took as its entries.
            original_scale: as in `predict`. The candidates are then ranked on that scale.

        Returns:
            `(values, indices)` as from `torch.topk`, each of shape (n, k) or (k,), the best first.
            Where `exclude` leaves fewer than `k`, the rest have the value −inf and the index −1.
            The answer to a table also has `labels`, with a list for each query, and `to_frame()`.

        Example:
            >>> plays = {"user": ["ann", "ann", "bo"], "song": ["hey", "yo", "hey"]}
            >>> x, labels = genten.from_table(plays, ["user", "song"])
            >>> genten.cp_als(x, 1, labels=labels).top({"user": "bo"}, "song", exclude=x).labels
            [['yo']]
        """
        return self._analysis.top(self, indices, mode, k, exclude, original_scale)

    def residuals(self, x: Any, mode: int | str) -> Tensor:
        """Measures the model's error on each slice of some data. Weights are not applied.

        Args:
            x: any array that `cp_als` takes, in the model's shape. One from `from_table` or xarray
                is matched by label, and may have only some of the model's labels.
            mode: its number, or its name among the labels.

        Returns:
            A float64 vector on the CPU, with a number for each slice of `x`, or NaN if nothing of
            the slice is known. Under least squares it is the norm of the residual, or after
            `cp_complete` its root mean square. Under the Poisson loss it is the squared error as
            a multiple of what chance would give, so about 1 for a good fit, whatever the volume.
            Under other losses it is the mean of the loss above the least that it could be.

        Example:
            >>> model = genten.cp_als(torch.ones(2, 2), 1)
            >>> model.residuals(torch.tensor([[1.0, 1.0], [4.0, 5.0]]), 0).round().tolist()
            [0.0, 5.0]
        """
        return self._analysis.residuals(self, x, mode)

    def forecast(self, mode: int | str, steps: int) -> Self:
        """Returns the model with more rows after the last of a mode that has `Smooth`.

        They are the rows that this penalty likes best. So with a period they repeat its recent
        pattern, and without one they stay level. The weights and the old rows are not changed.

        Args:
            mode: its number, or its name among the labels.
            steps: the number of new rows. Their labels continue dates, or evenly spaced numbers.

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

    def cp_copy(self) -> Any:
        """Copies the model to a TensorLy `CPTensor`. Its `cp_permute_factors` calls this."""
        return require("tensorly.cp_tensor", "cp_copy").CPTensor(tuple(self)).cp_copy()

    def plot(self, *, components: int = 16) -> Any:
        """Returns a matplotlib figure of the first `components`, and of the run's progress."""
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
