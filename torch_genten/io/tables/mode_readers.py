"""Readers that turn one column of a table into a mode, a batch at a time."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...support import dates
from ...support.alerts import warn
from ...support.process_group import ProcessGroup
from ...tensors.disk.spool import Spool
from .clocks import UnreadableTime, as_text
from .columns import Batch, Table, pyarrow
from .modes import Mode, cells_as_text, sorted_labels, warn_of_labels, with_plain_dates
from .passes import Reader
from .request import Request, split_part
from .times import days_or_hours, telling_times, time_parts
from .vocabulary import Vocabulary


class ModeReader(Reader):
    """Takes each distinct cell of a column for a label."""

    def __init__(self, table: Table, wanted: str, request: Request, spool: Spool) -> None:
        position, part = table.find(wanted)
        name = table.name_of(position)
        # A mode keeps the user's spelling, so its name is the same however tables differ in case.
        asked = split_part(wanted)[0] if part else wanted
        name = asked if asked.casefold() == name.casefold() else name
        self.positions = [position]
        self._name = f"{name}:{part}" if part else name
        self._place = f"{table.place}: column {name!r}"
        self._part = str(part)
        self._table = table
        self._request = request
        self._spool = spool
        self.forget()

    def forget(self) -> None:
        self._vocabulary = Vocabulary(self._spool)

    @contextlib.contextmanager
    def _refusing(self, column: Any, wanted: str) -> Iterator[None]:
        try:
            yield
        except UnreadableTime as error:
            raise ValueError(f"{self._place} {error}") from None
        except NotImplementedError:
            raise ValueError(f"{self._place} holds {column.type}, not {wanted}") from None

    def _column_of(self, batch: Batch) -> Any:
        column = batch.columns[self.positions[0]]
        if column.type.num_fields:
            raise ValueError(f"{self._place} holds {column.type}, not labels")
        if pyarrow().types.is_float16(column.type):
            return pyarrow().array(column.to_numpy(zero_copy_only=False).astype(str).astype("f"))
        return column

    def add(self, batch: Batch) -> None:
        column = self._column_of(batch)
        with self._refusing(column, "labels"):
            self._vocabulary.add(column)

    def finish(self, batches: Sequence[range], count: int, group: ProcessGroup) -> Mode:
        """Returns the mode, with labels on which all the processes agree.

        `batches` has the row numbers of each of this process's batches, and `count` is the number
        of rows in all the processes.
        """
        with group.together():
            self._vocabulary.flush()
        cells, places = self._vocabulary.agreed(group, cells_as_text)
        with group.together():
            mode = self._labelled(cells, count)
        mode = mode._replace(rows=mode.rows[places], codes=self._vocabulary.codes)
        if "" in mode.labels[:1]:
            self._warn_of_empty_cells(mode, batches, group)
        return mode

    def _labelled(self, cells: Any, count: int) -> Mode:
        """Returns a mode with a row for each of these distinct cells."""
        try:
            rows, labels = sorted_labels(cells, self._table.semicolons)
        except OverflowError:
            raise ValueError(f"{self._place} holds a time outside the years 1 to 9999") from None
        warn_of_labels(self._place, self._name, labels, count)
        return with_plain_dates(Mode(self._name, labels, rows, []), self._place, self._request)

    def _warn_of_empty_cells(
        self, mode: Mode, batches: Sequence[range], group: ProcessGroup
    ) -> None:
        own = []
        for batch, rows in zip(batches, mode.batches(), strict=True):
            if len(empty := np.flatnonzero(rows == 0)):
                own.append((batch[empty[0]], len(empty)))
        firsts, counts = zip(*(pair for found in group.gather(own) for pair in found), strict=True)
        warn(
            f"{self._place} has {sum(counts):,} empty cells, the first in row {min(firsts) + 1:,} "
            "of the data; they are kept, under an empty label"
        )


class TimeReader(ModeReader):
    """Labels each time by a part of it, such as its hour. Only distinct days or hours are kept."""

    def __init__(self, table: Table, wanted: str, request: Request, spool: Spool) -> None:
        super().__init__(table, wanted, request, spool)
        self._order = request.date_order or request.earlier_orders.get(self._name)
        self._zone = request.zone
        self.waits = self._zone is not None

    def _texts(self, batch: Batch) -> tuple[Any, Any]:
        """Returns the distinct times as text, and the position of each cell among those."""
        compute, column = pyarrow("compute"), self._column_of(batch)
        with self._refusing(column, "times"):
            distinct = compute.unique(column)
            texts = as_text(distinct, in_utc=self._zone is not None)
            return texts, compute.index_in(column, distinct)

    def survey(self, batch: Batch) -> None:
        texts, places = self._texts(batch)
        with self._refusing(texts, "times"):
            self.witnesses = {**telling_times(texts, self._zone is not None), **self.witnesses}
        self.waits |= bool(self.witnesses)
        if not self.waits:
            self._add(texts, places)

    def add(self, batch: Batch) -> None:
        # Only the first batch may warn about the form of the times, so that the warning comes once.
        is_later = bool(batch.first_row)
        with warnings.catch_warnings(action="ignore") if is_later else contextlib.nullcontext():
            self._add(*self._texts(batch))

    def _add(self, texts: Any, places: Any) -> None:
        arrow = pyarrow()
        texts = arrow.concat_arrays([texts, arrow.array(self.witnesses.values(), texts.type)])
        with self._refusing(texts, "times"):
            coarse = days_or_hours(texts, self._part, self._order, self._zone)
        self._vocabulary.add(coarse.take(places))

    def _labelled(self, cells: Any, count: int) -> Mode:
        with self._refusing(cells, "times"):
            rows, labels, order, mixed = time_parts(cells.to_pylist(), self._part, self._order)
        if mixed:
            warn(f"{self._place} {dates.mixed_orders(*mixed)}")
        return Mode(self._name, labels, rows, [], order)


def mode_reader(table: Table, wanted: str, request: Request, spool: Spool) -> ModeReader:
    kind = TimeReader if table.find(wanted)[1] else ModeReader
    return kind(table, wanted, request, spool)
