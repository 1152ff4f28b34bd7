"""Turns a column of pandas, polars, Arrow or Python into one of Arrow's plain types."""

import sys
from typing import Any

import numpy as np

from ...support.extras import require
from .columns import pyarrow

_PANDAS_ONLY = ("period", "interval")


def to_arrow(column: Any) -> Any:
    """Returns an array of Arrow's, of any type. Cells that it has no type for become text."""
    arrow = pyarrow()
    return column if isinstance(column, arrow.Array | arrow.ChunkedArray) else _converted(column)


def in_plain_type(column: Any) -> Any:
    """Converts a column to a type that pyarrow's functions take.

    The new type depends only on the old type and not on the cells, so all batches get the same.
    """
    arrow = pyarrow()
    kind, types = column.type, arrow.types
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return _decoded(column)
    if isinstance(kind, arrow.BaseExtensionType):
        return _of_extension(column)
    # polars writes views of strings, which few of pyarrow's functions take.
    if types.is_string_view(kind):
        return column.cast(arrow.large_string())
    if types.is_binary_view(kind):
        return column.cast(arrow.large_binary())
    if types.is_decimal(kind) and kind.bit_width < 128:
        return column.cast(arrow.decimal128(kind.precision, kind.scale))
    return column


def register_pandas_types(schema: Any) -> bool:
    """Registers pandas' periods and intervals with Arrow, which else reads them as bare numbers.

    Returns whether the schema has such, and must therefore be read again.
    """
    names = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in schema)
    if not any(name.startswith(b"pandas.") for name in names):
        return False
    pandas = require("pandas", "reading a table with periods or intervals")
    pyarrow().array(pandas.Series([], dtype="period[D]"))
    return True


def _converted(column: Any) -> Any:
    arrow = pyarrow()
    # polars would hand over the addresses of Python's objects.
    if str(getattr(column, "dtype", "")) == "Object":
        return _as_text(column)
    try:
        if hasattr(column, "to_arrow"):
            return column.to_arrow()
        return arrow.array(column, from_pandas=True)
    except (arrow.ArrowException, TypeError, OverflowError):  # such as numbers among text
        return _as_text(column)


def _decoded(column: Any) -> Any:
    arrow, compute = pyarrow(), pyarrow("compute")
    if arrow.types.is_run_end_encoded(column.type):
        return in_plain_type(compute.run_end_decode(column))
    chunks = getattr(column, "chunks", [column]) or [column.combine_chunks()]
    parts = [in_plain_type(chunk.dictionary).take(chunk.indices) for chunk in chunks]
    return arrow.chunked_array(parts)


def _of_extension(column: Any) -> Any:
    name = column.type.extension_name
    if name.removeprefix("pandas.") in _PANDAS_ONLY:
        return _as_text(column.to_pandas())
    if name == "arrow.uuid":
        return _as_text(column.to_pylist())
    stored = in_plain_type(column.cast(column.type.storage_type))
    return stored.cast("bool") if name == "arrow.bool8" else stored


def _as_text(cells: Any) -> Any:
    unknown = getattr(sys.modules.get("pandas"), "NA", None)

    def is_null(cell: Any) -> bool:
        return (
            cell is None or cell is unknown or (not isinstance(cell, np.ndarray) and cell != cell)
        )

    texts = [None if is_null(cell) else str(cell) for cell in cells]
    return pyarrow().array(texts, pyarrow().large_string())
