"""Lines of numbers, parsed and printed."""

import functools
import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

_NUMBER = rb"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan(?:\(\w*\))?)"
_COMMENT = re.compile(rb"#|%|//")
_NONZERO_MANTISSA = re.compile(rb"[+-]?[0.]*[1-9]")


class ParsedLines(NamedTuple):
    """The entries in a block of text.

    `indices` is (order, entries). If `faulty`, a line could not be parsed, and the other fields
    cover only the lines before it.
    """

    indices: NDArray[np.int64]
    values: NDArray[np.float64]
    lines: int
    faulty: bool


@functools.cache
def _line_pattern(order: int, delimiter: str) -> re.Pattern[bytes]:
    between = rb"[ \t]+" if delimiter == " " else rb"[ \t]*%s[ \t]*" % delimiter.encode()
    repeats = b"{%d}" % order if order else b"*"
    return re.compile(b"%s(?:%s%s)%s" % (_NUMBER, between, _NUMBER, repeats), re.IGNORECASE)


def _real(field: bytes) -> float:
    value = float(field.partition(b"(")[0])
    if (value == 0 or math.isinf(value)) and _NONZERO_MANTISSA.match(field):
        raise ValueError("the number is beyond the range of float64")
    return value


def _index(field: bytes) -> int:
    if field.isdigit():
        index, limit = int(field.lstrip(b"0") or b"0"), 2**63 - 1
    else:
        # Past 2**53, a float no longer holds every whole number.
        real, limit = _real(field), 2**53
        index = int(real) if real.is_integer() else -1
    if not 0 <= index < limit:
        raise ValueError("the number is no index")
    return index


class TextKernels:
    """The kernels that read and write numbers.

    These work on the CPU, and on one thread: the caller gives each thread a block of text.
    """

    def parse_lines(self, block: bytes, order: int, delimiter: str) -> ParsedLines:
        """Reads lines of `order` indices and a value. With order 0, they hold values alone.

        `block` ends with a newline. A delimiter of " " stands for any run of blanks.
        """
        pattern, separator = _line_pattern(order, delimiter), delimiter.encode()
        indices: list[int] = []
        values: list[float] = []
        lines = block.split(b"\n")[:-1]
        done = 0
        for line in lines:
            if text := _COMMENT.split(line, maxsplit=1)[0].strip(b" \t"):
                if not pattern.fullmatch(text):
                    break
                fields = text.replace(separator, b" ").split()
                try:
                    entry = list(map(_index, fields[:order])), list(map(_real, fields[order:]))
                except ValueError:
                    break
                indices += entry[0]
                values += entry[1]
            done += 1
        by_mode = np.array(indices, np.int64).reshape(len(values), order).T
        return ParsedLines(by_mode, np.array(values, np.float64), done, done < len(lines))

    def format_lines(self, indices: Tensor, values: Tensor) -> bytes:
        """Writes a line for each column of int64 `indices`, ending in that row of float64 `values`.

        A value gets the fewest digits that read back the same.
        """
        lines = (
            " ".join([*map(str, coordinate), *(repr(v).removesuffix(".0") for v in row)]) + "\n"
            for coordinate, row in zip(indices.T.tolist(), values.tolist(), strict=True)
            if row
        )
        return "".join(lines).encode()
