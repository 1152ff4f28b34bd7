"""The binary tensors of SPLATT and GenTen. Both are little-endian, and count from 0."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support import checks
from .arrays import Found, SparseArrays


class _Cursor:
    """Hands out a mapped file's arrays in turn, so that no header can claim more than there is."""

    def __init__(self, path: str, start: int) -> None:
        self._bytes, self._at = np.memmap(path, np.uint8, "r"), start

    def take(self, dtype: Any, count: int) -> NDArray[Any]:
        start, self._at = self._at, self._at + np.dtype(dtype).itemsize * count
        if self._at > len(self._bytes):
            raise ValueError(
                f"its header needs {self._at:,} bytes, but it has {len(self._bytes):,}"
            )
        return np.frombuffer(self._bytes, dtype, count, start)

    def integers(self, size: int, count: int) -> list[int]:
        return self.take(f"<u{size}", count).tolist()

    def take_last(self, dtype: Any, count: int) -> NDArray[Any]:
        array = self.take(dtype, count)
        if self._at < len(self._bytes):
            raise ValueError(f"{len(self._bytes) - self._at:,} bytes follow its last value")
        return array


def read_splatt(path: str, _variable: str | None) -> Found:
    """Reads SPLATT's binary tensor.

    The file has the byte widths of indices and values, the order, the shape and the count. Then
    come all the indices of each mode in turn, and then the values.
    """
    cursor = _Cursor(path, start=4)
    index_size, value_size = cursor.integers(8, 2)
    (order,) = cursor.integers(index_size, 1)
    checks.check_order("the tensor", order)
    *shape, count = cursor.integers(index_size, order + 1)
    rows = [cursor.take(f"<u{index_size}", count) for _ in shape]
    return Found(SparseArrays(rows, cursor.take_last(f"<f{value_size}", count), shape))


def read_genten(path: str, _variable: str | None) -> Found:
    """Reads GenTen's binary tensor.

    A sparse one has a record for each entry. A dense one lists its values with the first index
    changing fastest.
    """
    cursor = _Cursor(path, start=0)
    dense = cursor.take(np.uint8, 4).tobytes() == b"dntn"
    order, value_bits = cursor.integers(4, 2)
    checks.check_order("the tensor", order)
    shape = cursor.integers(8, order)
    index_bits = [] if dense else cursor.integers(8, order)
    (count,) = cursor.integers(8, 1)
    if value_bits not in (32, 64) or not set(index_bits) <= {16, 32, 64}:
        raise ValueError(f"its values have {value_bits} bits, and its indices {index_bits}")
    value_type = f"<f{value_bits // 8}"
    if dense:
        return Found(cursor.take_last(value_type, math.prod(shape)).reshape(shape, order="F"))
    types = [*(f"<u{bits // 8}" for bits in index_bits), value_type]
    records = cursor.take_last(",".join(types), count)
    *rows, values = (records[field] for field in records.dtype.names or ())
    return Found(SparseArrays(rows, values, shape))
