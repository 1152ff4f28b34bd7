"""Parquet tables: one file, or a folder of parts as Spark, Dask and DuckDB write it."""

import functools
import os
from typing import Any

from .column_types import as_arrow, register_pandas_types
from .columns import Columns, pyarrow

# Spark's INT96 times would overflow as nanoseconds, before 1677 and after 2262.
_INT96_UNIT = "us"


def read_parquet(path: str) -> Columns:
    dataset = _open(path)
    if register_pandas_types(dataset.schema):
        dataset = _open(path)
    names = dataset.schema.names

    @functools.cache
    def read(position: int) -> Any:
        field = dataset.schema.field(position)
        chunks = [chunk for part in dataset.get_fragments() for chunk in _chunks(part, field)]
        return as_arrow(pyarrow().chunked_array(chunks, field.type))

    return Columns(names, read, path)


def _chunks(part: Any, field: Any) -> list[Any]:
    """Reads one column of one file, on this thread.

    pyarrow's scanner is not used, because its threads outlive the call. If one of them still
    holds a type that Python defines, such as pandas' periods, when Python exits, it aborts.
    """
    arrow = pyarrow()
    if field.name not in part.physical_schema.names:
        in_folder_names = pyarrow("dataset").get_partition_keys(part.partition_expression)
        cell = arrow.scalar(in_folder_names.get(field.name), field.type)
        return [arrow.repeat(cell, part.metadata.num_rows)]
    with pyarrow("parquet").ParquetFile(
        part.path, metadata=part.metadata, pre_buffer=False, coerce_int96_timestamp_unit=_INT96_UNIT
    ) as file:
        column = file.read([field.name], use_threads=False).column(field.name)
    return column.cast(field.type).chunks


def _open(path: str) -> Any:
    arrow, datasets = pyarrow(), pyarrow("dataset")
    if os.path.isdir(os.path.join(path, "_delta_log")):
        raise ValueError(f"{path} is a Delta table, whose parts include deleted rows; export it")
    form = datasets.ParquetFileFormat(coerce_int96_timestamp_unit=_INT96_UNIT)
    # An absolute path cannot be taken for the address of a remote store.
    open_dataset = functools.partial(datasets.dataset, os.path.abspath(path), format=form)
    if not os.path.isdir(path):
        return open_dataset()
    found = open_dataset(partitioning="hive")
    schemas = [part.physical_schema for part in found.get_fragments()]
    if not schemas:
        raise ValueError(f"{path} is a folder without Parquet files")
    # Parts may differ in their columns, and folders such as shop=007 hold more, which stay text.
    stored = arrow.unify_schemas(schemas, promote_options="permissive")
    keys = [arrow.field(n, arrow.string()) for n in found.schema.names if n not in stored.names]
    partitioning = datasets.partitioning(arrow.schema(keys), flavor="hive")
    return open_dataset(schema=arrow.schema([*stored, *keys]), partitioning=partitioning)
