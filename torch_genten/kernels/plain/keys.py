"""The coordinates of tiled nonzeros as they lie on disk; csrc/packed_keys.h has the format."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

# The bytes of padding after the last key. The C++ kernel reads whole 8-byte words.
KEY_PADDING = 8


def key_bytes(shifts: Sequence[int]) -> int:
    return -(-sum(shifts) // 8)


def _fields(shifts: Sequence[int]) -> list[tuple[int, range]]:
    """Lists for each mode the bit at which it begins within its first byte, and its bytes."""
    ends = list(itertools.accumulate(shifts))
    return [
        (begin % 8, range(begin // 8, -(-end // 8)))
        for begin, end in zip([0, *ends], ends, strict=False)
    ]


class KeyKernels:
    """The kernels on keys, which are bytes on the CPU. `coordinates` is (nnz, order), in int32."""

    def pack_keys(self, coordinates: Tensor, shifts: Sequence[int], keys: Tensor) -> None:
        """Writes the low `shifts[m]` bits of each coordinate. The padding is left as it is."""
        rows = keys[:-KEY_PADDING].view(len(coordinates), key_bytes(shifts)).zero_()
        for index, shift, (bit, places) in zip(coordinates.T, shifts, _fields(shifts), strict=True):
            field = (index.long() & (2**shift - 1)) << bit
            for k, place in enumerate(places):
                rows[:, place] |= (field >> 8 * k & 255).to(torch.uint8)

    def unpack_keys(
        self,
        keys: Tensor,
        shifts: Sequence[int],
        tile_starts: Tensor,
        corners: Tensor,
        shape: Sequence[int],
        coordinates: Tensor,
    ) -> bool:
        """Undoes `pack_keys`, and says whether all the coordinates lie within `shape`.

        `corners` has a row for each tile, with its first coordinates.
        """
        rows = keys[:-KEY_PADDING].view(len(coordinates), key_bytes(shifts))
        in_range = True
        for mode, (bit, places) in enumerate(_fields(shifts)):
            index = corners[:, mode].long().repeat_interleave(tile_starts.diff())
            field = torch.zeros_like(index)
            for k, place in enumerate(places):
                field |= rows[:, place].long() << 8 * k
            index += field >> bit & (2 ** shifts[mode] - 1)
            in_range &= bool((index < shape[mode]).all())
            coordinates[:, mode] = index
        return in_range
