"""Feeds a table's batches to the readers of its columns, in one pass or where needed in two.

How a cell is read may depend on other cells, as 1,300 does on a later 1,300.25. So the first pass
collects such *witnesses*. If it meets any, a second pass reads each batch with them beside it. The
result then does not depend on where the batches end.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar

from ...support.process_group import ProcessGroup
from ...support.progress import Bar
from .column_types import in_plain_type
from .columns import Batch, ReadAgain, Table

T = TypeVar("T")


class Reader(ABC):
    """Turns some columns into vectors of numbers, with one for each batch.

    Attributes:
        positions: the positions of its columns in the table.
        witnesses: the cells that decide how others are read. Cells that would decide the same thing
            share a key, so that only one of them is kept.
        waits: whether it needs the second pass.
    """

    positions: list[int]
    witnesses: Mapping[Any, str] = MappingProxyType({})
    waits = False

    def survey(self, batch: Batch) -> None:
        """Takes a batch of the first pass, and reads it unless it has to wait."""
        self.add(batch)

    @abstractmethod
    def add(self, batch: Batch) -> None:
        """Reads the next batch."""

    @abstractmethod
    def forget(self) -> None:
        """Drops the batches that it has read, but not the witnesses."""


def until_read(read: Callable[[], T]) -> T:
    """Calls a function that goes through a table, and again if the table asks for that."""
    while True:
        try:
            return read()
        except ReadAgain:
            continue


def plain_batches(table: Table, positions: Sequence[int], sharers: ProcessGroup) -> Iterator[Batch]:
    batches = table.batches(list(dict.fromkeys(positions)), sharers)
    for batch in Bar(None).by_size(batches, "reading the table", 0, lambda batch: batch.rows):
        yield batch._replace(columns={p: in_plain_type(c) for p, c in batch.columns.items()})


def first_pass(table: Table, readers: Sequence[Reader], sharers: ProcessGroup) -> list[range]:
    """Returns the rows of each of this process's batches."""
    return _one_pass(table, readers, sharers, lambda reader: reader.survey)


def share_witnesses(readers: Sequence[Reader], group: ProcessGroup) -> None:
    for reader in readers:
        found = group.gather((reader.waits, dict(reader.witnesses)))
        reader.waits = any(waits for waits, _ in found)
        reader.witnesses = {key: cell for _, theirs in found for key, cell in theirs.items()}


def second_pass(
    table: Table, readers: Sequence[Reader], sharers: ProcessGroup, batches: list[range]
) -> None:
    """Feeds the readers that need a second pass. `batches` is what the first pass returned."""
    waiting = [reader for reader in readers if reader.waits]
    for reader in waiting:
        reader.forget()
    if waiting and _one_pass(table, waiting, sharers, lambda reader: reader.add) != batches:
        raise ValueError(f"{table.place} changed while it was being read")


def _one_pass(
    table: Table,
    readers: Sequence[Reader],
    sharers: ProcessGroup,
    method_of: Callable[[Reader], Callable[[Batch], None]],
) -> list[range]:
    rows = []
    for batch in plain_batches(table, [p for reader in readers for p in reader.positions], sharers):
        for reader in readers:
            method_of(reader)(batch)
        rows.append(range(batch.first_row, batch.first_row + batch.rows))
    return rows
