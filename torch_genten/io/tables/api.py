"""`from_table`: from labelled rows to a sparse tensor."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...results.labels import Labels, transform_of
from ...results.matching import labels_by_name
from ...support import checks
from ...tensors import PreparedTensor
from ...tensors.coo import Coo, RepeatedCoordinate, coalesce
from ..contents import Contents
from ..transforms import transform
from .alignment import align
from .columns import Columns, pyarrow
from .modes import Mode, read_mode, with_plain_dates
from .request import Request, find_column, missing_columns
from .sources import open_table, place_of
from .stacking import stacked_modes
from .totals import warn_of_totals
from .values import decimal_mark, read_values
from .wide import value_positions


def from_table(
    table: Any,
    modes: Sequence[str | int],
    *,
    value: str | int | Sequence[str | int] | None = None,
    duplicates: str | None = None,
    labels: Mapping[str, Iterable[Any] | None] | None = None,
    wide: str | None = None,
    stack: str | None = None,
    skip_missing: bool = False,
    missing_value: float | None = None,
    log1p: bool = False,
    scale: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
) -> tuple[Tensor | PreparedTensor, Labels]:
    """Returns a float64 sparse tensor with an entry for each row of a table, and its labels.

    Labels stay as written. They are numbered in sorted order: by value if all in a column are
    numbers, and else by code point. Parts of times are in calendar order. It needs pyarrow.

    Args:
        table: the path of a CSV, Parquet, Arrow, JSON or Excel file, or a pandas, polars or
            pyarrow table, or a dict of columns.
        modes: the columns that become the modes, by name or by number from 1. A column of times
            may add `:hour`, `:weekday`, `:date`, `:week`, `:month` or `:year`.
        value: the column of values. Without one, each row counts 1. With `wide`, it is a list of
            columns or of ranges `"first..last"`, and by default all others that hold numbers.
        duplicates: how rows with the same labels merge: `"sum"`, `"mean"`, `"max"` or `"error"`.
            By default they are summed, and completion warns if that has happened to values.
        labels: for some modes' names, the labels to number their rows by, such as `model.labels`.
            Rows with other labels are left out, with a warning. The model's transform is applied.
        wide: the name of one more mode, the last, whose rows are the columns of values.
        stack: the name of one more mode, the first. `table` is then a list of files, and that mode
            has a row for each.
        skip_missing: leave out the values that are empty or `NA`, which are otherwise refused.
        missing_value: a number that marks a gap, such as -999. Those values are left out.
        log1p: take log(1 + value), after merging.
        scale: a mode, each of whose slices is then divided by its norm.
        header: whether the first row holds names, if all columns are given by number.
        sheet: of a workbook. By default it is the first that has the columns.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/03.
        time_zone: such as `"Europe/Paris"`, on whose clock the parts of times are taken.
        decimal: `"."` or `","`, the decimal mark. The other may then separate thousands.

    Returns:
        The tensor, and for each mode's name the labels of its rows. Those also carry the record
        of `log1p` and `scale` to a solver's `labels`, and so to `model.transform`.
    """
    log1p = checks.check_flag("log1p", log1p)
    given: dict[str, Any] = {"modes": modes, "value": value}
    request = Request(
        **given, wide=wide, stack=stack, duplicates="sum" if duplicates is None else duplicates,
        skip_missing=skip_missing, missing_value=missing_value, header=header, sheet=sheet,
        date_order=date_order, time_zone=time_zone, decimal=decimal,
    )  # fmt: skip
    contents, divisors = read_table(table, request, labels), None
    assert isinstance(contents.item, Coo)
    assert contents.labels is not None
    if recorded := transform_of(labels):
        if (log1p or scale) and (log1p, scale) != (recorded["log1p"], recorded["scale"]):
            raise ValueError("labels bring their own log1p and scale; leave those options out")
        log1p, scale = recorded["log1p"], recorded["scale"]
        same_rows = labels and scale and labels.get(scale) == contents.labels.get(scale)
        divisors = recorded["divisors"] if same_rows else None
    contents.item, found = transform(contents.item, contents.labels, log1p, scale, divisors)
    x: Any = contents.for_user(summed_unasked=duplicates is None and request.has_values)
    # These are built-in types, so that a saved tensor still opens without this package.
    x._table_labels = dict(found), transform_of(found)
    return x, found


class _Entries(NamedTuple):
    """A table's modes, and a value for each entry.

    Attributes:
        note: a sentence on where the values came from.
        decimal: their decimal mark, if it was given or shown.
    """

    modes: list[Mode]
    values: NDArray[np.float64]
    note: str
    decimal: str | None = None


def read_table(table: Any, request: Request, labels: Any = None) -> Contents:
    if request.stack is None:
        place, entries = place_of(table), _read_one(table, request)
    else:
        place, entries = "the files", _read_stack(table, request)
    modes, values, note, decimal = entries
    names = [mode.name for mode in modes]
    if len(set(names)) < len(names):
        raise ValueError(f"a column is used twice among {names}")
    warn_of_totals(place, modes, values if request.has_values else None)
    orders = {mode.name: mode.date_order for mode in modes if mode.date_order}
    if labels is not None:
        modes = align(modes, labels_by_name(labels, names, "table"), place)
    indices = np.stack([mode.rows for mode in modes])
    kept = ~np.isnan(values) & (indices >= 0).all(0)
    if not kept.any():
        raise ValueError(f"{place} has no row whose labels are all among those given")
    if not kept.all():
        indices, values = indices.compress(kept, axis=1), values[kept]
    found = {mode.name: mode.labels for mode in modes}
    coo = Coo(torch.from_numpy(indices), torch.from_numpy(values), tuple(map(len, found.values())))
    try:
        merged = coalesce(coo, request.duplicates)
    except RepeatedCoordinate as error:
        cell = tuple(rows[i] for rows, i in zip(found.values(), error.coordinate, strict=True))
        raise ValueError(f"{place}: {error.describe(cell)}") from None
    contents = Contents(merged, "table", found, merged=coo.nnz - merged.nnz, notes=[note])
    if orders:
        contents.inferred["date_orders"] = orders
    if decimal:
        contents.inferred["decimal"] = decimal
    return contents


def _read_one(table: Any, request: Request) -> _Entries:
    try:
        return _read_entries(open_table(table, request), request)
    except pyarrow().ArrowException as error:
        raise ValueError(f"{place_of(table)} cannot be read: {error}") from None


def _read_stack(paths: Any, request: Request) -> _Entries:
    is_list = isinstance(paths, Iterable) and not isinstance(paths, str | Mapping)
    paths = list(paths) if is_list else []
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise TypeError("with stack, table must be a list of one or more paths")
    tables = [_read_one(path, request) for path in paths]
    places = list(map(place_of, paths))
    modes = stacked_modes(str(request.stack), places, [table.modes for table in tables])
    return tables[0]._replace(modes=modes, values=np.concatenate([t.values for t in tables]))


def _read_entries(columns: Columns, request: Request) -> _Entries:
    if not all(find_column(wanted, columns.names) for wanted in request.wanted):
        raise missing_columns(columns.place, request.wanted, columns.names)
    positions = value_positions(columns, request, [columns.find(m)[0] for m in request.modes])
    modes = [read_mode(columns, wanted, request) for wanted in request.modes]
    count, names = len(modes[0].rows), list(map(columns.name_of, positions))
    if not positions:
        return _Entries(modes, np.ones(count), "each row counts 1")
    decimal = request.decimal or decimal_mark(columns, positions)
    values = read_values(columns, positions, dataclasses.replace(request, decimal=decimal))
    if request.wide is None:
        return _Entries(modes, values, f"the values are those of {names[0]!r}", decimal)
    if len(set(names)) < len(names):
        raise ValueError(f"{columns.place}: two of the columns of values have the same name")
    modes = [mode._replace(rows=np.tile(mode.rows, len(names))) for mode in modes]
    across = Mode(str(request.wide), names, np.arange(len(names)).repeat(count))
    modes.append(with_plain_dates(across, f"{columns.place}: the header", request))
    note = f"the values are those of {len(names):,} columns, from {names[0]!r} to {names[-1]!r}"
    return _Entries(modes, values, note, decimal)
