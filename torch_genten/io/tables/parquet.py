"""Parquet tables: one file, or a folder of parts as Spark, Dask and DuckDB write it."""

import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

from ...support.process_group import ProcessGroup
from .column_types import register_pandas_types
from .columns import Batch, Table, pyarrow

# Without a buffer, pyarrow would read a row group's whole column at once.
_BUFFER_BYTES = 1 << 20
# A batch with more columns than this gets fewer rows, so that its memory stays the same.
_USUAL_COLUMNS = 8
# Spark's INT96 times would overflow as nanoseconds, before 1677 and after 2262.
_INT96_UNIT = "us"


def read_parquet(path: str, batch_rows: int) -> Table:
    dataset = _open(path)
    if register_pandas_types(dataset.schema):
        dataset = _open(path)

    def batches(positions: Sequence[int], sharers: ProcessGroup) -> Iterator[Batch]:
        fields = {position: dataset.schema.field(position) for position in positions}
        size = max(batch_rows * _USUAL_COLUMNS // max(len(fields), _USUAL_COLUMNS), 1)
        first_row = number = 0
        for part in dataset.get_fragments():
            for group in range(part.metadata.num_row_groups):
                if number % sharers.size == sharers.member:
                    yield from _row_group(part, group, fields, first_row, size)
                first_row += part.metadata.row_group(group).num_rows
                number += 1

    return Table(dataset.schema.names, batches, path)


def _row_group(
    part: Any, group: int, fields: dict[int, Any], first_row: int, size: int
) -> Iterator[Batch]:
    """Streams some columns of one row group, on this thread.

    pyarrow's scanner is not used, because its threads outlive the call. If one of them still
    holds a type that Python defines, such as pandas' periods, when Python exits, it aborts.
    """
    arrow = pyarrow()
    stored = {field.name for field in fields.values()}.intersection(part.physical_schema.names)
    in_folder_names = pyarrow("dataset").get_partition_keys(part.partition_expression)

    def column(records: Any, field: Any) -> Any:
        if field.name in stored:
            return records.column(field.name).cast(field.type)
        cell = arrow.scalar(in_folder_names.get(field.name), field.type)
        return arrow.repeat(cell, records.num_rows)

    with pyarrow("parquet").ParquetFile(
        part.path, metadata=part.metadata, pre_buffer=False, buffer_size=_BUFFER_BYTES,
        coerce_int96_timestamp_unit=_INT96_UNIT,
    ) as file:  # fmt: skip
        for records in file.iter_batches(size, [group], sorted(stored), use_threads=False):
            if records.num_rows:
                columns = {position: column(records, field) for position, field in fields.items()}
                yield Batch(columns, first_row, records.num_rows)
                first_row += records.num_rows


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
