"""Numbers the distinct cells of a column as they come, so that only the numbers need be kept."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ...support.process_group import ProcessGroup
from ...tensors.disk.spool import Kept, Spool
from .columns import pyarrow

# A function that fetches a stored vector, which has one element for each entry of a batch.
Stored = Callable[[], NDArray[Any]]


def stored_in(spool: Spool, vector: NDArray[Any]) -> Stored:
    kept: Kept = spool.put(torch.from_numpy(np.require(vector, requirements="W")))
    return lambda: kept().numpy()


class Vocabulary:
    """The distinct cells so far.

    Attributes:
        codes: for each batch, the number of each of its cells.
    """

    def __init__(self, spool: Spool) -> None:
        self.codes: list[Stored] = []
        self._spool = spool
        self._cells: Any = None
        self._waiting: list[Any] = []

    def add(self, column: Any) -> None:
        arrow = pyarrow()
        # Together, the cells may exceed the 2 GB of Arrow's plain strings.
        is_short = arrow.types.is_string(column.type)
        self._waiting.append(column.cast(arrow.large_string()) if is_short else column)
        # Each flush makes pyarrow hash all the known cells again. Waiting for as many new cells
        # keeps the total cost linear.
        if self._cells is None or sum(map(len, self._waiting)) >= len(self._cells):
            self.flush()

    def flush(self) -> None:
        """Numbers the cells that are still waiting."""
        if self._waiting:
            known = [] if self._cells is None else [self._cells]
            self._cells, codes = _encoded([*known, *self._waiting])
            self.codes += [stored_in(self._spool, vector) for vector in codes[len(known) :]]
            self._waiting = []

    def agreed(
        self, group: ProcessGroup, as_text: Callable[[Any], list[str]]
    ) -> tuple[Any, NDArray[np.int32]]:
        """Returns the cells of all the processes, and where each of our own is among those.

        The cells are None if no process has any. If their types differ, they become `as_text`.
        """
        arrow = pyarrow()
        parts = {k: cells for k, cells in enumerate(group.gather(self._cells)) if cells is not None}
        self._cells = None
        none = np.zeros(0, np.int32)
        if len({cells.type for cells in parts.values()}) > 1:
            parts = {k: arrow.array(as_text(c), arrow.large_string()) for k, c in parts.items()}
        if not parts:
            return None, none
        if group.size == 1:
            return parts[0], np.arange(len(parts[0]), dtype=np.int32)
        cells, codes = _encoded(list(parts.values()))
        return cells, dict(zip(parts, codes, strict=True)).get(group.member, none)


def _encoded(columns: list[Any]) -> tuple[Any, list[NDArray[np.int32]]]:
    """Returns the distinct cells in the order in which they first come, and each column's codes."""
    arrow = pyarrow()
    chunks = [chunk for column in columns for chunk in getattr(column, "chunks", [column])]
    if arrow.types.is_null(chunks[0].type):
        return arrow.nulls(1), [np.zeros(len(column), np.int32) for column in columns]
    joined = arrow.chunked_array(chunks)
    encoded = pyarrow("compute").dictionary_encode(joined, null_encoding="encode").chunks
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded])
    return encoded[-1].dictionary, np.split(codes, np.cumsum(list(map(len, columns)))[:-1])
