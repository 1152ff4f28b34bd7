"""Text as people save it: compressed or not, in UTF-8 or UTF-16, with any line ending."""

import codecs
import io
import itertools
import os
import re
from collections.abc import Iterator

from ...support.process_group import ONE_PROCESS, ProcessGroup
from ..recognition import JSON_RECORDS, by_signature
from .decompression import DamagedText, compression_of, unpacked_chunks

# Blocks are this small so that the copies made of each stay in the CPU's cache.
_BLOCK_BYTES = 1 << 20
MAX_LINE_BYTES = 1 << 26
# A file that has this many zero bytes near its start is binary. Text may have a stray one or two.
_ZEROS_OF_BINARY = 4
_COMMENT = re.compile("#|%|//")
_BANNER = re.compile(rb"[ \t]*((?i:%+[ \t]*MatrixMarket)|%%[A-Z][a-z]+[A-Z])")


def without_comment(line: bytes) -> str:
    # Other encodings can differ only in comments. In a number, U+FFFD is then refused.
    return _COMMENT.split(line.decode(errors="replace"), maxsplit=1)[0].strip(" \t\n")


def _wide_encoding(start: bytes) -> str | None:
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True] * 2:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False] * 2 else None


def utf8_chunks(file: io.BufferedReader) -> Iterator[bytes]:
    """Unpacks, drops a byte-order mark, and turns UTF-16 into UTF-8. A pipe will do."""
    rest = unpacked_chunks(file, _BLOCK_BYTES)
    start = next(rest)
    if (name := by_signature(start)) not in (None, JSON_RECORDS):
        raise DamagedText(f"unpacked, this is {name}; only text is read while it is packed")
    if encoding := _wide_encoding(start):
        try:
            decoded = codecs.iterdecode(itertools.chain([start], rest), encoding)
            yield from (text.encode() for text in decoded)
        except UnicodeError as error:
            raise DamagedText(f"the UTF-16 text is cut off or damaged ({error})") from None
    elif start.count(0) >= _ZEROS_OF_BINARY:
        raise DamagedText("this is not text, nor a binary format that torch-genten knows")
    else:
        start = start.removeprefix(codecs.BOM_UTF8)
        yield from (start[at : at + _BLOCK_BYTES] for at in range(0, len(start), _BLOCK_BYTES))
        yield from rest


def within_line_limit(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Passes the chunks on, and raises if one line grows so long that it could fill the memory."""
    length = 0
    for chunk in chunks:
        yield chunk
        end = chunk.rfind(b"\n")
        end = max(end, chunk.rfind(b"\r", end + 1))
        length = length + len(chunk) if end < 0 else len(chunk) - end - 1
        if length > MAX_LINE_BYTES:
            raise DamagedText(f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")


def _whole_lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yields blocks that end with a newline, and have no carriage returns."""
    rest = b""
    for chunk in within_line_limit(chunks):
        text, held = rest + chunk, b"\r" * chunk.endswith(b"\r")
        if b"\r" in text:
            text = text.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = text.rfind(b"\n") + 1
        rest = text[end:] + held
        if end:
            yield text[:end]
    if rest:
        yield rest.rstrip(b"\r") + b"\n"


class Lines:
    """Reads a header line by line, and a body block by block.

    Attributes:
        number: how many lines have been taken.
        banner: the number and text of an opening comment that names a format, if there is one.
    """

    def __init__(self, path: str, file: io.BufferedReader) -> None:
        self.path, self.number, self._file = path, 0, file
        start = file.peek(16)[:16]
        self._plain = file.seekable() and not (compression_of(start) or _wide_encoding(start))
        self._blocks = _whole_lines(utf8_chunks(file))
        self._block, self._at = b"", 0
        self._skipped_bytes = 0
        self.banner: tuple[int, str] | None = None
        while (line := self.raw_line()) is not None and not without_comment(line):
            if self.banner is None and _BANNER.match(line):
                self.banner = self.number + 1, line.decode(errors="replace").strip()
            self._advance()

    def error(self, message: object, ahead: int = 1) -> ValueError:
        """Makes an error that names the file and a line, by default the next one."""
        number = self.number + ahead
        if self._skipped_bytes:
            self._file.seek(0)
            skipped = _whole_lines(self._chunks_up_to(self._skipped_bytes))
            number += sum(block.count(b"\n") for block in skipped)
        return ValueError(f"{self.path}, line {number}: {message}")

    def _read_on(self) -> bool:
        """Adds a block to the text that is at hand. Says whether there was one."""
        try:
            block = next(self._blocks, b"")
        except DamagedText as error:
            raise self.error(error, 1 + self._block.count(b"\n", self._at)) from None
        self._block, self._at = self._block[self._at :] + block, 0
        return bool(block)

    def raw_line(self) -> bytes | None:
        """Returns the next line as it is, without taking it. None at the end."""
        if self._at == len(self._block) and not self._read_on():
            return None
        return self._block[self._at : self._block.index(b"\n", self._at)]

    def peek(self) -> str:
        """Skips to the next line with more than a comment, and returns it. Empty at the end."""
        while (line := self.raw_line()) is not None:
            if text := without_comment(line):
                return text
            self._advance()
        return ""

    def upcoming(self, count: int) -> list[str]:
        """Returns up to `count` lines with more than a comment, without taking them."""
        self.peek()
        found: list[str] = []
        passed = 0
        while len(found) < count and passed < MAX_LINE_BYTES:
            if self._at + passed == len(self._block) and not self._read_on():
                break
            end = self._block.index(b"\n", self._at + passed)
            found += filter(None, [without_comment(self._block[self._at + passed : end])])
            passed = end + 1 - self._at
        return found

    def take(self) -> str:
        if text := self.peek():
            self._advance()
        return text

    def _advance(self) -> None:
        self._at, self.number = self._block.index(b"\n", self._at) + 1, self.number + 1

    def blocks(self, group: ProcessGroup = ONE_PROCESS) -> Iterator[tuple[bytes, bool]]:
        """Yields the rest in blocks, each with whether this process is to parse it.

        The caller adds their lines to `number`.
        """
        if group.size > 1 and self._plain:
            return ((block, True) for block in self._byte_range(group))
        blocks = filter(None, itertools.chain([self._block[self._at :]], self._blocks))
        return ((block, k % group.size == group.member) for k, block in enumerate(blocks))

    def _byte_range(self, group: ProcessGroup) -> Iterator[bytes]:
        """Yields this process's part of a plain file, in whole lines, without reading the rest."""
        size = os.fstat(self._file.fileno()).st_size
        self._file.seek(0)
        body = 0
        for _ in range(self.number):
            body = self._next_line(body)
        if body == 0 and self._file.peek(3)[:3] == codecs.BOM_UTF8:
            body = 3
        cuts = (body + (size - body) * k // group.size for k in (group.member, group.member + 1))
        begin, end = (cut if cut == body else self._next_line(cut - 1) for cut in cuts)
        self.number, self._skipped_bytes = 0, begin
        self._file.seek(begin)
        return _whole_lines(self._chunks_up_to(end))

    def _next_line(self, offset: int) -> int:
        """Finds where the first line after the byte at `offset` begins."""
        self._file.seek(offset)
        while chunk := self._file.read(1 << 12):
            if end := re.search(rb"\r\n?|\n", chunk):
                split_pair = (
                    end[0] == b"\r" and end.end() == len(chunk) and self._file.read(1) == b"\n"
                )
                return offset + end.end() + split_pair
            offset += len(chunk)
        return offset

    def _chunks_up_to(self, end: int) -> Iterator[bytes]:
        while chunk := self._file.read(min(_BLOCK_BYTES, end - self._file.tell())):
            yield chunk
