"""`predict` and `top`: questions by row number or by label, answered on either scale."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

from torch import Tensor

from ..io.tables.lookup import is_table, look_up
from ..results import CPModel, Fitted
from ..results.fitted import Cells, DataFrame
from ..results.labels import Labels, find_mode, list_names, reading_of_labels, transform_of
from ..support import checks
from ..support.extras import require
from ..tensors.coo import without
from .candidates import best_candidates
from .given_data import stored_cells

_QUERIES_SHOWN = 5


class TopLabels(tuple[Tensor, Tensor]):
    """The pair `(values, indices)` with which `top` answers a table, and their labels."""

    _queries: Tensor
    _known: Labels
    _mode: int

    @classmethod
    def _of(cls, pair: Sequence[Tensor], queries: Tensor, known: Labels, mode: int) -> Self:
        answer = cls(pair)
        answer._queries = queries
        answer._known = known
        answer._mode = mode
        return answer

    @property
    def values(self) -> Tensor:
        """The model's values, of shape (queries, k), the largest first."""
        return self[0]

    @property
    def indices(self) -> Tensor:
        """The candidates' row numbers, of shape (queries, k)."""
        return self[1]

    @property
    def labels(self) -> list[list[str]]:
        """For each query, the labels of its candidates, the best first."""
        return self._labels_of(self.indices)

    def _labels_of(self, indices: Tensor) -> list[list[str]]:
        names = list(self._known.values())[self._mode]
        return [[names[row] for row in rows if row >= 0] for rows in indices.tolist()]

    def to_frame(self) -> DataFrame:
        """Returns a pandas table with a row for each candidate: its cell's labels and `value`.

        Its index is `(query, place)`: the table's row, counted from 0, and the candidate's place
        among the best, counted from 1.
        """
        pandas = require("pandas", "to_frame")
        values, indices = (tensor.detach().cpu() for tensor in self)
        queries, places = (indices >= 0).nonzero().T
        cells = self._queries.cpu()[:, queries]
        cells[self._mode] = indices[queries, places]
        by_mode = zip(self._known.values(), cells.tolist(), strict=True)
        columns = [[names[row] for row in rows] for names, rows in by_mode]
        index = pandas.MultiIndex.from_arrays(
            [queries.numpy(), places.numpy() + 1], names=["query", "place"]
        )
        frame = pandas.DataFrame(dict(zip(self._known, columns, strict=True)), index=index)
        scores = values[queries, places].double().numpy()
        frame.insert(len(columns), "value", scores, allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        shown = [f"[{list_names(row, 10)}]" for row in self._labels_of(self[1][:_QUERIES_SHOWN])]
        shown += ["…"] * (len(self[1]) > _QUERIES_SHOWN)
        return f"TopLabels(labels=[{', '.join(shown)}], shape={tuple(self[1].shape)})"


def predict(model: Fitted, indices: Cells, original_scale: bool) -> Tensor:
    original_scale = checks.check_flag("original_scale", original_scale)
    cells = _cells_of_table(model, indices) if is_table(indices) else model._as_cells(indices)
    values = model._values_at(cells)
    return _on_original_scale(model, values, cells.unbind()) if original_scale else values


def top(
    model: CPModel, indices: Cells, mode: int | str, k: int, exclude: Any, original_scale: bool
) -> Any:
    mode = find_mode(mode, model.labels, len(model.factors))
    rescale = None
    if checks.check_flag("original_scale", original_scale):
        rescale = functools.partial(_on_original_scale, model)
    by_label = is_table(indices)
    queries = _cells_of_table(model, indices, mode) if by_label else model._as_indices(indices)
    answer = best_candidates(*model, queries, mode, k, _excluded(model, exclude), rescale)
    return TopLabels._of(answer, queries, model.labels or {}, mode) if by_label else answer


def _excluded(model: CPModel, exclude: Any) -> Iterator[Tensor]:
    """Yields batches of cells. One with a label that the model lacks cannot be a candidate."""
    if is_table(exclude):
        cells = _cells_of_table(model, exclude, unknown="drop")
        yield cells[:, (cells >= 0).all(0)]
    elif exclude is not None:
        yield from stored_cells(model, exclude)


def _cells_of_table(
    model: Fitted,
    table: Any,
    open_mode: int | None = None,
    unknown: Literal["drop", "refuse"] = "refuse",
) -> Tensor:
    """Returns (order, n) row numbers. The `open_mode` needs no column, and gets zeros."""
    if not model.labels:
        raise ValueError(
            "the model has no labels, so it cannot look up a table; fit it with the labels= "
            "that from_table returned, or pass row numbers"
        )
    modes = list(range(len(model.labels)))
    modes = modes if open_mode is None else without(modes, open_mode)
    names = [list(model.labels)[mode] for mode in modes]
    reading = model._reading if isinstance(model, CPModel) else reading_of_labels(model.labels)
    rows = look_up(table, model.labels, names, reading, unknown)
    cells = rows.new_zeros(len(model.labels), rows.shape[1])
    cells[modes] = rows
    return cells.to(model[0].device)


def _on_original_scale(model: Fitted, values: Tensor, rows: Sequence[Tensor]) -> Tensor:
    """Undoes the link of the loss, and then the transform. Each mode's `rows` broadcast."""
    if isinstance(model, CPModel):
        values = model._objective.loss.mean(values)
    transform = transform_of(model.labels)
    if transform is None:
        return values
    names = list(model.labels or ())
    if transform["scale"] is not None:
        divisors = values.new_tensor(transform["divisors"])
        values = values * divisors[rows[names.index(transform["scale"])]]
    if "center" in transform:
        means = values.new_tensor(transform["means"])
        values = values + means[rows[names.index(transform["center"])]]
    return values.expm1() if transform["log1p"] else values
