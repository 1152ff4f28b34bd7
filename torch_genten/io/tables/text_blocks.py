"""The text of a table in UTF-8, as blocks of whole lines that can be gone through many times."""

import io
import itertools
import os
from collections.abc import Iterator

import numpy as np
import torch

from ...support.alerts import warn
from ...tensors.disk.spool import Kept, Spool
from ..text.decompression import DamagedText
from ..text.lines import utf8_chunks, within_line_limit

_LARGEST_BLOCK = 1 << 22
# The memory budget must hold this many blocks, since a block's columns and their copies take
# several times its size.
_BLOCKS_IN_THE_BUDGET = 100


class TextBlocks:
    """A table's text. A long file is read anew for each pass; a short one or a pipe is kept."""

    def __init__(self, path: str, file: io.BufferedReader, spool: Spool) -> None:
        self._path = path
        self._size = min(spool.budget.size // _BLOCKS_IN_THE_BUDGET, _LARGEST_BLOCK)
        self._has_warned = False
        blocks = self._decoded(file)
        first = list(itertools.islice(blocks, 2))
        self._kept: list[Kept] | None = None
        if len(first) < 2 or not (file.seekable() and os.path.isfile(path)):
            arrays = (np.frombuffer(bytearray(b), np.uint8) for b in itertools.chain(first, blocks))
            self._kept = [spool.put(torch.from_numpy(array)) for array in arrays]

    def __iter__(self) -> Iterator[bytes]:
        if self._kept is not None:
            yield from (block().numpy().tobytes() for block in self._kept)
            return
        with open(self._path, "rb") as file:
            file.seek(0)  # a name such as /dev/stdin may share its position with the last pass
            yield from self._decoded(file)

    def head(self, lines: int) -> bytes:
        """Returns the start of the text, with at least this many lines if the text has them."""
        text = b""
        for block in self:
            text += block
            if max(text.count(b"\n"), text.count(b"\r")) >= lines:
                break
        return text

    def _decoded(self, file: io.BufferedReader) -> Iterator[bytes]:
        """Yields the blocks in UTF-8.

        Text that is not UTF-8 is taken for Windows-1252, unless some of it is valid UTF-8 beyond
        ASCII. Such a mixture is refused.
        """
        first_fault = None
        may_be_windows = True
        for lines_before, block in self._undecoded(file):
            if first_fault is None and not block.isascii():
                try:
                    block.decode()
                    may_be_windows = False
                except UnicodeDecodeError as error:
                    first_fault = lines_before + block.count(b"\n", 0, error.start) + 1
            may_be_windows &= b"\0" not in block
            converted = block if first_fault is None else _from_windows(block, may_be_windows)
            if converted is None:
                raise ValueError(
                    f"{self._path}, line {first_fault}: the text is not UTF-8; save it as that"
                )
            yield converted
        if first_fault is not None and not self._has_warned:
            self._has_warned = True
            warn(f"{self._path} is not UTF-8 (line {first_fault}), so it was read as Windows-1252")

    def _undecoded(self, file: io.BufferedReader) -> Iterator[tuple[int, bytes]]:
        """Yields each block, after the number of lines before it."""
        lines = 0
        waiting = bytearray()
        try:
            for chunk in within_line_limit(utf8_chunks(file)):
                for start in range(0, len(chunk), self._size):
                    waiting += chunk[start : start + self._size]
                    if len(waiting) >= self._size and (end := _end_of_lines(waiting)):
                        block = bytes(memoryview(waiting)[:end])
                        del waiting[:end]
                        yield lines, block
                        lines += block.count(b"\n")
        except DamagedText as error:
            line = lines + waiting.count(b"\n") + 1
            raise ValueError(f"{self._path}, line {line}: {error}") from None
        if waiting:
            yield lines, bytes(waiting)


def _end_of_lines(text: bytearray) -> int:
    """Finds the end of the last whole line. A final carriage return may yet get its newline."""
    return text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1


def _from_windows(block: bytes, is_possible: bool) -> bytes | None:
    if not is_possible or not block.decode(errors="ignore").isascii():
        return None
    try:
        return block.decode("cp1252").encode()
    except UnicodeDecodeError:
        return None
