"""`predict` and `top`: questions by row number or by label, answered on either scale."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from torch import Tensor

from ..io.tables.lookup import is_table, look_up
from ..results import CPModel, Fitted
from ..results.labels import find_mode, reading_of_labels, transform_of
from ..results.top_labels import TopLabels
from ..support import checks
from ..tensors.coo import without
from .candidates import best_candidates
from .given_data import stored_cells


def predict(model: Fitted, indices: Any, original_scale: bool) -> Tensor:
    original_scale = checks.check_flag("original_scale", original_scale)
    cells = _cells_of_table(model, indices) if is_table(indices) else model._as_cells(indices)
    values = model._values_at(cells)
    return _on_original_scale(model, values, cells.unbind()) if original_scale else values


def top(
    model: CPModel, indices: Any, mode: int | str, k: int, exclude: Any, original_scale: bool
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
