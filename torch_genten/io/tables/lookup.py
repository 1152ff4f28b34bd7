"""Finds the row of a model that each row of a table names, in the table's own order."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ...results.calendars import moments_of
from ...results.labels import Labels, list_names
from ...results.matching import match_labels
from ...support.process_group import ONE_PROCESS
from ...tensors.disk.budget import Budget
from ...tensors.disk.spool import Spool
from .entries import read_entries
from .modes import Mode
from .request import Request, split_part

_INTEGER = re.compile(r"-?[0-9]+")


def is_table(item: Any) -> bool:
    """Says whether this is a path, a dict of columns or a data frame, and not an array."""
    is_frame = hasattr(type(item), "columns") or hasattr(type(item), "collect_schema")
    return is_frame or isinstance(item, str | os.PathLike | Mapping)


def look_up(
    table: Any,
    known: Labels,
    names: Sequence[str],
    reading: Mapping[str, Any],
    unknown: Literal["drop", "refuse"],
) -> Tensor:
    """Returns for each of the modes `names`, and each row of the table, a row among the `known`.

    Args:
        reading: the options with which the model's own table was read.
        unknown: whether a label that is not known gets the row −1, or an error.
    """
    has_times = any(split_part(name)[1] for name in known)
    request = Request(
        modes=list(known),
        date_order=reading.get("date_order"),
        time_zone=reading.get("time_zone") if has_times else None,
        earlier_orders=reading.get("date_orders", {}),
    )
    # A query may have a single column, which a request for a tensor would refuse.
    request.modes = list(names)
    # The reader's warnings concern building a tensor. They do not apply to a look-up, in which each
    # label is either known or not.
    with warnings.catch_warnings(action="ignore"):
        entries = read_entries(_with_columns(table), request, Spool(Budget.of(None)), ONE_PROCESS)
    columns = []
    for name, mode in zip(names, entries.modes, strict=True):
        rows = _rows_of(mode, known[name], request.earlier_orders.get(name))
        if unknown == "refuse" and (rows < 0).any():
            lacking = [mode.labels[place] for place in np.flatnonzero(rows < 0)]
            raise ValueError(
                f"the model lacks {len(lacking):,} of the table's labels in {name!r}: "
                f"{list_names(lacking, 5)}. Its own are such as {list_names(known[name], 3)}"
            )
        columns.append(rows[np.concatenate(list(mode.batches()))])
    return torch.from_numpy(np.stack(columns))


def _with_columns(table: Any) -> Any:
    """Repeats each single label of a dict, to the length of its other columns."""
    if not isinstance(table, Mapping):
        return table

    def is_single(column: Any) -> bool:
        has_no_length = not hasattr(column, "__len__") or getattr(column, "ndim", 1) == 0
        return isinstance(column, str) or has_no_length

    length = max((len(column) for column in table.values() if not is_single(column)), default=1)
    return {
        name: [column] * length if is_single(column) else column for name, column in table.items()
    }


def _rows_of(mode: Mode, known: list[str], date_order: str | None) -> Any:
    """Matches labels as they are written, and else as the integers or dates that they spell."""
    rows = np.array(match_labels(mode.name, known, mode.labels, "drop"))
    lacking = np.flatnonzero(rows < 0)
    if not len(lacking):
        return rows
    if all(map(_INTEGER.fullmatch, known)):  # pandas may have turned 7 into 7.0
        whole = [mode.labels[place].removesuffix(".0") for place in lacking]
        rows[lacking] = match_labels(mode.name, known, whole, "drop")
        return rows
    moments = moments_of(known, date_order)
    row_at = {moment: row for row, moment in enumerate(moments) if moment}
    if row_at and len(row_at) == sum(map(bool, moments)):
        theirs = moments_of([mode.labels[place] for place in lacking], date_order)
        rows[lacking] = [row_at.get(moment, -1) if moment else -1 for moment in theirs]
    return rows
