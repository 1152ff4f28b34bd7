"""Lines of numbers, read by several threads and written in blocks."""

import collections
import math
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import empty, returnable_memory
from ...support.checks import MAX_ORDER
from ...support.process_group import ONE_PROCESS, ProcessGroup
from ...tensors.coo import torch_can_hold
from .decompression import DamagedText
from .lines import Lines, without_comment

_CPU = torch.device("cpu")
# Reading a file cannot feed more threads than this.
_MAX_THREADS = 8
_FIELDS_AT_ONCE = 1 << 20
# The longest line of a header has a shape and a count.
_MOST_INTEGERS = MAX_ORDER + 1
_QUOTED_NUMBER = r'(?<![^\s,;])"([\w.+-]+)"(?![^\s,;])'


class Parsed(NamedTuple):
    """The entries in a block of text.

    `fault` is the first line that could not be read, if any. The other fields then cover only the
    lines before it.
    """

    indices: Tensor
    values: Tensor
    lines: int
    fault: str | None


def delimiter_of(line: str) -> str:
    """Guesses a line's delimiter. Among fields that blanks separate, a comma is a decimal one."""
    if ";" in line:
        return ";"
    return "," if "," in line and all(len(field.split()) <= 1 for field in line.split(",")) else " "


def unquoted(line: str) -> str:
    """Takes the quotes off a line's numbers."""
    return re.sub(_QUOTED_NUMBER, r"\1", line)


def split_fields(line: str, delimiter: str) -> list[str]:
    return re.split("[ \t]+" if delimiter == " " else f"[ \t]*{delimiter}[ \t]*", line)


def header_words(line: str) -> list[str]:
    """Splits a header line, without the delimiters with which a spreadsheet pads it."""
    line = line.rstrip(",; \t")
    return split_fields(line, delimiter_of(line)) if line else []


def could_be_thousands(numbers: Sequence[str]) -> str | None:
    """Returns a number with a point, if every such one fits a point between thousands."""
    pointed = [number for number in numbers if "." in number]
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}\.\d{3}", number) for number in pointed)
    return pointed[0] if pointed and grouped else None


def parse(block: bytes, order: int, delimiter: str) -> Parsed:
    """Reads lines of `order` indices and a value. With order 0, they hold any number of values."""
    indices, values, lines, faulty = kernels_for(_CPU).parse_lines(block, order, delimiter)
    fault = without_comment(block.split(b"\n", lines + 1)[lines]) if faulty else None
    narrow = _keep(indices, np.int32 if indices.max(initial=0) < 2**31 else np.int64)
    return Parsed(narrow, _keep(values, np.float64), lines, fault)


def _parse_exported(block: bytes, order: int, delimiter: str) -> Parsed:
    """Also reads numbers in quotes, and lines that end in a delimiter, as exports have them."""
    parsed = parse(block, order, delimiter)
    if parsed.fault is None:
        return parsed
    block = re.sub(_QUOTED_NUMBER.encode(), rb"\1", block)
    parsed = parse(re.sub(rb"(?m)[,;][ \t\r]*$", b"", block), order, delimiter)
    if parsed.fault is None:
        return parsed
    # Report the line with its final delimiter, which may show that the value is what it lacks.
    return parsed._replace(fault=without_comment(block.split(b"\n")[parsed.lines]))


def _keep(array: NDArray[Any], dtype: Any) -> Tensor:
    """Copies an array into memory that goes back to the system when it is freed.

    NumPy copies on this thread alone, where torch would start a team of threads for each of ours.
    """
    memory = returnable_memory(array.size * np.dtype(dtype).itemsize)
    copy = np.frombuffer(memory, dtype).reshape(array.shape)
    copy[...] = array
    return torch.from_numpy(copy)


def is_number(field: str) -> bool:
    parsed = parse(f"{field}\n".encode(), 0, ";")
    return parsed.fault is None and len(parsed.values) == 1


def describe_fault(line: str, order: int, delimiter: str) -> str:
    fields = split_fields(line, delimiter)
    for position, field in enumerate(fields[:1000]):
        if order and position == order and field.lower() in ("", "na", "n/a", "null"):
            return f"the value is {field or 'empty'}; only a table, read with --modes, may lack one"
        if not field:
            return f"field {position + 1} is empty"
        if re.fullmatch(r"[+-]?\d[\d.]*,\d+([eE][+-]?\d+)?", field):
            return f"{field[:40]!r} is not a number; write it with a decimal point and no comma"
        if re.fullmatch(r"[+-]?[\d.]+[eE][+-]?\d+", field) and not is_number(field):
            return f"{field[:40]} is beyond the range of float64"
        if not is_number(field):
            return f"{field[:40]!r} is not a number"
        if position < min(order, len(fields) - 1) and parse(f"{field} 0\n".encode(), 1, " ").fault:
            return f"index {field[:40]} must be a whole number from 0 to 2**63 - 2"
    if order == 0:
        return "one of the fields is not a number"
    return f"found {len(fields):,} fields, but an entry here has {order} indices and a value"


def _parse_in_threads(
    lines: Lines, order: int, delimiter: str, group: ProcessGroup
) -> Iterator[Parsed | int]:
    """Yields each block parsed, in order. For another process's block, yields its line count."""
    threads = min(torch.get_num_threads(), _MAX_THREADS)
    pending: collections.deque[Future[Parsed] | Future[int]] = collections.deque()
    damage = None
    with ThreadPoolExecutor(threads) as pool:
        try:
            for block, ours in lines.blocks(group):
                pending.append(
                    pool.submit(_parse_exported, block, order, delimiter)
                    if ours
                    else pool.submit(block.count, b"\n")
                )
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
        except DamagedText as error:
            damage = error
        yield from (future.result() for future in pending)
    if damage:
        raise lines.error(damage)


def read_entries(
    lines: Lines, order: int, group: ProcessGroup = ONE_PROCESS
) -> tuple[Tensor, Tensor]:
    """Reads the rest of the file, or this process's part: indices as written, and values."""
    return _joined(collections.deque(_read_blocks(lines, order, group)), order)


def read_batches(
    lines: Lines, order: int, size: int, group: ProcessGroup
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields what `read_entries` returns, about `size` entries at a time. The last may be empty."""
    parts: collections.deque[Parsed] = collections.deque()
    count = 0
    for part in _read_blocks(lines, order, group):
        parts.append(part)
        count += len(part.values)
        if count >= size:
            yield _joined(parts, order)
            count = 0
    yield _joined(parts, order)


def _read_blocks(lines: Lines, order: int, group: ProcessGroup) -> Iterator[Parsed]:
    delimiter = delimiter_of(lines.peek())
    for part in _parse_in_threads(lines, order, delimiter, group):
        lines.number += part if isinstance(part, int) else part.lines
        if isinstance(part, Parsed):
            if part.fault is not None:
                raise lines.error(describe_fault(part.fault, order, delimiter))
            yield part


def _joined(parts: collections.deque[Parsed], order: int) -> tuple[Tensor, Tensor]:
    """Empties `parts` as it goes, so that their memory is freed."""
    count = sum(len(part.values) for part in parts)
    wide = any(part.indices.dtype == torch.int64 for part in parts)
    indices = empty(order, count, dtype=torch.int64 if wide else torch.int32, device=_CPU)
    values = empty(count, dtype=torch.float64, device=_CPU)
    while parts:
        part = parts.pop()
        place = slice(count - len(part.values), count)
        indices[:, place], values[place], count = part.indices, part.values, place.start
    return indices, values


def take_integers(lines: Lines, count: int | None, what: str) -> list[int]:
    """Reads a header line of `count` whole numbers, or of any number of them."""
    line = lines.take()
    words = header_words(line)
    count = min(max(len(words), 1), _MOST_INTEGERS) if count is None else count
    parsed = parse(" ".join([*words, "0\n"]).encode(), count, " ")
    if len(parsed.values) != 1:
        found = repr(line[:60]) if line else "the end of the file"
        raise lines.error(f"expected {what}, but found {found}", ahead=int(not line))
    return parsed.indices[:, 0].tolist()


def read_dense(lines: Lines, shape: tuple[int, ...], *, by_rows: bool = False) -> Tensor:
    """Reads a dense tensor whose shape was the last line taken. The first index changes fastest."""
    shape_line, cells = lines.number, math.prod(shape)
    _, values = read_entries(lines, 0)
    if len(values) != cells or not torch_can_hold(shape):
        raise ValueError(
            f"{lines.path}, line {shape_line}: the shape {shape} has {cells:,} cells, "
            f"but there are {len(values):,} values"
        )
    if by_rows:
        return values.view(shape)
    return values.view(shape[::-1]).permute(*reversed(range(len(shape)))).contiguous()


def write_lines(file: BinaryIO, values: Tensor, indices: Tensor | None = None) -> None:
    """Writes a line for each row of `values`, after that column of `indices`, counted from 1."""
    if indices is None:
        indices = values.new_empty(0, len(values), dtype=torch.int64)
    step = max(1, _FIELDS_AT_ONCE // (len(indices) + values.shape[1]))
    for places, rows in zip(indices.split(step, dim=1), values.split(step), strict=True):
        file.write(kernels_for(_CPU).format_lines(places.cpu().long() + 1, rows.cpu().double()))
