"""`from_table`: from labelled rows to a sparse tensor."""

import datetime
import os
import warnings
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..results.labels import NUMBER, Labels
from ..support import checks
from ..support.extras import require
from ..tensors import PreparedTensor
from ..tensors.coo import DUPLICATES, Coo, RepeatedCoordinate, coalesce
from . import recognition
from .contents import Contents
from .delimited import Columns, missing_columns, read_delimited


def from_table(
    table: Any, modes: Sequence[str], *, value: str | None = None, duplicates: str = "sum"
) -> tuple[Tensor | PreparedTensor, Labels]:
    """Returns a float64 sparse tensor with an entry for each row of a table, and its labels.

    Labels stay as written. They are numbered in sorted order: by value if all in a column are
    numbers, and else by code point. It needs pyarrow.

    Args:
        table: the path of a CSV, TSV or Parquet file, or a pandas, polars or pyarrow table, or a
            dict of columns.
        modes: the columns that become the modes.
        value: the column of values. Without one, each row counts 1.
        duplicates: how rows with the same labels merge: `"sum"`, `"mean"`, `"max"` or `"error"`.

    Returns:
        The tensor, and for each mode's name the labels of its rows.
    """
    contents = read_table(table, modes, value, duplicates)
    return contents.for_user(), contents.labels or {}


def read_table(table: Any, modes: Sequence[str], value: str | None, duplicates: str) -> Contents:
    if isinstance(modes, str):
        raise TypeError(f"modes must be a list of column names, but it is {modes!r}")
    checks.check_order("modes", len(modes))
    checks.check_choice("duplicates", duplicates, DUPLICATES)
    wanted = [*modes] if value is None else [*modes, value]
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"a column is used twice among {wanted}")
    columns = _read_columns(table, wanted)
    if len(columns.table) == 0:
        raise ValueError(f"{columns.place} has no rows")

    numbered = {str(name): _number_labels(columns, str(name)) for name in modes}
    labels = {name: rows for name, (_, rows) in numbered.items()}
    indices = torch.from_numpy(np.stack([numbers for numbers, _ in numbered.values()]))
    values = np.ones(len(columns.table)) if value is None else _values(columns, str(value))
    coo = Coo(indices, torch.from_numpy(values), tuple(map(len, labels.values())))
    try:
        merged = coalesce(coo, duplicates)
    except RepeatedCoordinate as error:
        cell = tuple(rows[i] for rows, i in zip(labels.values(), error.coordinate, strict=True))
        raise ValueError(f"{columns.place}: {error.describe(cell)}") from None
    return Contents(merged, "table", labels, merged=coo.nnz - merged.nnz)


def _read_columns(table: Any, wanted: list[str]) -> Columns:
    arrow = require("pyarrow", "reading tables")
    place = os.fspath(table) if isinstance(table, str | os.PathLike) else "the table"
    try:
        if isinstance(table, str | os.PathLike):
            with open(place, "rb") as file:
                name = recognition.identify(file)
                if name is None:
                    return read_delimited(place, file, wanted)
                if name != recognition.PARQUET:
                    raise recognition.refusal(place, name)
                parquet = require("pyarrow.parquet", "reading Parquet").ParquetFile(file)
                present = parquet.schema_arrow.names
                table = parquet.read([name for name in wanted if name in present])
        elif isinstance(table, Mapping):
            present = list(table)
        elif hasattr(table, "columns"):
            present = list(getattr(table, "column_names", table.columns))
        else:
            raise TypeError(
                f"table must be a path or a data frame, but it is a {type(table).__name__}"
            )
        if not set(wanted) <= set(present):
            raise missing_columns(place, wanted, present)
        return Columns(arrow.table({str(name): _as_arrow(table[name]) for name in wanted}), place)
    except arrow.ArrowException as error:
        raise ValueError(f"{place} cannot be read: {error}") from None


def _as_arrow(column: Any) -> Any:
    arrow = require("pyarrow", "reading tables")
    if hasattr(column, "to_arrow"):
        column = column.to_arrow()
    if not isinstance(column, arrow.Array | arrow.ChunkedArray):
        try:
            column = arrow.array(column, from_pandas=True)
        except (arrow.ArrowInvalid, arrow.ArrowTypeError):  # such as numbers among text
            column = arrow.array([None if x is None or x != x else str(x) for x in column])
    return column.cast(column.type.value_type) if arrow.types.is_dictionary(column.type) else column


def _as_text(cells: list[Any]) -> list[str]:
    stamps = [cell for cell in cells if isinstance(cell, datetime.datetime)]
    if stamps and all(stamp.time() == datetime.time() for stamp in stamps):
        cells = [cell and cell.date() for cell in cells]
    return ["" if cell is None or cell != cell else str(cell) for cell in cells]


def _number_labels(columns: Columns, name: str) -> tuple[NDArray[np.int64], list[str]]:
    compute, column = require("pyarrow.compute", "reading tables"), columns.table[name]
    if column.type.num_fields:
        raise ValueError(f"{columns.place}: column {name!r} holds {column.type}, not labels")
    distinct = compute.unique(column)
    texts = _as_text(distinct.to_pylist())
    labels = sorted(set(texts))
    numeric = {
        text: text.replace(",", ".") if columns.decimal_comma else text for text in labels if text
    }
    if all(map(NUMBER.fullmatch, numeric.values())):
        labels.sort(key=lambda text: Decimal(numeric.get(text, "-Infinity")))
    numbers = {label: number for number, label in enumerate(labels)}
    indices = np.array([numbers[text] for text in texts], np.int64)[
        compute.index_in(column, distinct).to_numpy()
    ]
    if "" in numbers:
        empty = np.flatnonzero(indices == numbers[""])
        warnings.warn(
            f"{columns.place}: column {name!r} has {len(empty):,} empty cells, the first in row "
            f"{empty[0] + 1:,} of the data; they are kept, under an empty label",
            stacklevel=5,
        )
    return indices, labels


def _values(columns: Columns, name: str) -> NDArray[np.float64]:
    arrow, compute = (
        require("pyarrow", "reading tables"),
        require("pyarrow.compute", "reading tables"),
    )
    cells = column = columns.table[name]
    if arrow.types.is_string(column.type) or arrow.types.is_large_string(column.type):
        column = compute.utf8_trim_whitespace(column)
        # Beside decimal commas, a point could only separate thousands.
        if columns.decimal_comma and compute.any(compute.match_substring(column, ",")).as_py():
            column = compute.replace_substring(
                compute.replace_substring(column, ".", "?"), ",", "."
            )
        numeric = compute.match_substring_regex(column, f"^{NUMBER.pattern}$")
        column = compute.if_else(numeric, column, None)
    try:
        values = np.array(column.cast(arrow.float64(), safe=False).to_numpy())
    except arrow.ArrowException:
        raise ValueError(
            f"{columns.place}: column {name!r} holds {column.type}, not numbers"
        ) from None
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        cell = _as_text([cells[int(bad[0])].as_py()])[0]
        found = f"{cell[:40]!r}, which is not a finite number" if cell.strip() else "an empty cell"
        hint = "; write no thousands separators, and decimal commas only between semicolons"
        raise ValueError(
            f"{columns.place}, row {bad[0] + 1:,} of the data: column {name!r} has {found} "
            f"({len(bad):,} such in all){hint if ',' in cell or '.' in cell else ''}"
        )
    return values
