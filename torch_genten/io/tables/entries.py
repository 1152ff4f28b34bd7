"""Reads a table into its modes and batches of entries, which are kept in memory or in scratch."""

import functools
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...support.process_group import ONE_PROCESS, ProcessGroup
from ...tensors.disk.building import Frame
from ...tensors.disk.spool import Spool
from .columns import Table
from .mode_readers import ModeReader, mode_reader
from .modes import Mode, with_plain_dates
from .passes import Reader, first_pass, second_pass, share_witnesses, until_read
from .request import Request, find_column, missing_columns
from .sources import open_table, place_of, reading
from .stacking import stacked_modes
from .value_reader import ValueReader
from .vocabulary import Stored
from .wide import value_positions


class Entries(NamedTuple):
    """A table's modes, and this process's entries.

    Attributes:
        values: for each batch, a value for each entry.
        expected: the number of those entries.
        note: a sentence on where the values came from.
        decimal: the values' decimal mark, if it was given or could be worked out.
    """

    modes: list[Mode]
    values: list[Stored]
    expected: int
    note: str
    decimal: str | None = None


class EntryBatches:
    """A source for `gather`, of the entries that have a value and a row in every mode."""

    def __init__(self, entries: Entries) -> None:
        self.expected = entries.expected
        self._entries = entries

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Takes each batch out of the entries, so that its memory is freed."""
        modes, batches = self._entries.modes, self._entries.values
        tables = [mode.rows.astype(np.int32) for mode in modes]
        while batches:
            values = batches.pop(0)()
            pairs = zip(tables, modes, strict=True)
            indices = np.stack([rows.take(mode.codes.pop(0)()) for rows, mode in pairs])
            kept = ~np.isnan(values) & (indices >= 0).all(0)
            if not kept.all():
                indices, values = indices.compress(kept, axis=1), values[kept]
            yield torch.from_numpy(indices), torch.from_numpy(values)

    def frame(self) -> Frame:
        return Frame(0, tuple(len(mode.labels) for mode in self._entries.modes))


def read_entries(source: Any, request: Request, spool: Spool, group: ProcessGroup) -> Entries:
    """Reads a table, or with `stack` a list of files, into modes and entries.

    Processes that name the same file divide its rows among them. Otherwise each reads its own
    table.
    """
    if request.stack is None:
        return _read_one(source, request, spool, group)
    is_list = isinstance(source, Iterable) and not isinstance(source, str | Mapping)
    paths = list(source) if is_list else []
    with group.together():
        if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
            raise TypeError("with stack, table must be a list of one or more paths")
    places = list(map(place_of, paths))
    group.check_same({"the list of files": places})
    tables = [_read_one(path, request, spool, group) for path in paths]
    return tables[0]._replace(
        modes=stacked_modes(request.stack, places, [table.modes for table in tables]),
        values=[batch for table in tables for batch in table.values],
        expected=sum(table.expected for table in tables),
    )


def _read_one(source: Any, request: Request, spool: Spool, group: ProcessGroup) -> Entries:
    paths = group.gather(os.fspath(source) if isinstance(source, str | os.PathLike) else None)
    is_shared = len(set(paths)) == 1 and paths[0] is not None
    sharers = group if is_shared else ONE_PROCESS
    with group.together(), reading(source):
        table = open_table(source, request, spool)
        if not all(find_column(wanted, table.names) for wanted in request.wanted):
            raise missing_columns(table.place, request.wanted, table.names)
        positions = value_positions(table, request, [table.find(m)[0] for m in request.modes])

        def survey() -> tuple[list[Reader], list[range]]:
            readers: list[Reader] = [mode_reader(table, m, request, spool) for m in request.modes]
            readers += [ValueReader(table, positions, request, spool)] if positions else []
            return readers, first_pass(table, readers, sharers)

        readers, batches = until_read(survey)
    names = list(map(table.name_of, positions))
    if request.wide is not None:
        group.check_same({"the list of the columns of values": names})
    share_witnesses(readers, group)
    with group.together(), reading(source):
        second_pass(table, readers, sharers, batches)

    rows = sum(map(len, batches))
    count = sum(group.gather(rows))
    with group.together():
        if not count:
            raise ValueError(f"{table.place} has no rows")
    with reading(source):
        modes = [r.finish(batches, count, group) for r in readers if isinstance(r, ModeReader)]
    reader = readers[-1]
    if not isinstance(reader, ValueReader):
        ones: list[Stored] = [functools.partial(np.ones, len(batch)) for batch in batches]
        return Entries(modes, ones, rows, "each row counts 1")
    note = f"the values are those of {names[0]!r}"
    entries = Entries(modes, reader.finish(group), rows, note, reader.decimal)
    with group.together():
        return (
            entries if request.wide is None else _widened(entries, table, names, batches, request)
        )


def _widened(
    entries: Entries, table: Table, names: list[str], batches: list[range], request: Request
) -> Entries:
    """Adds the mode whose rows are the columns of values, which have these names."""
    width = len(names)
    if len(set(names)) < width:
        raise ValueError(f"{table.place}: two of the columns of values have the same name")

    def tiled(codes: Stored) -> NDArray[np.int32]:
        return np.tile(codes(), width)

    modes = [
        mode._replace(codes=[functools.partial(tiled, codes) for codes in mode.codes])
        for mode in entries.modes
    ]
    columns = np.arange(width)
    codes: list[Stored] = [functools.partial(columns.repeat, len(batch)) for batch in batches]
    across = Mode(str(request.wide), names, columns, codes)
    modes.append(with_plain_dates(across, f"{table.place}: the header", request))
    note = f"the values are those of {width:,} columns, from {names[0]!r} to {names[-1]!r}"
    return entries._replace(modes=modes, expected=entries.expected * width, note=note)
