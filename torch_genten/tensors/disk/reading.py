"""The one loop over the parts of a tensor on disk. The next is read while this one is used."""

import mmap
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from ...kernels.allocation import empty
from .parts import CPU, Arrays, Part


def _fetched(part: Part, with_keys: bool) -> Arrays:
    """Maps a part and touches each of its pages, so that it is this thread that waits for them."""
    arrays = part.read()
    for array in arrays if with_keys else [arrays.values]:
        # NumPy lets other threads run meanwhile, and starts none of its own.
        array.numpy()[:: mmap.PAGESIZE // array.itemsize].max()
    return arrays


def read_ahead(parts: Sequence[Part], *, with_keys: bool = True) -> Iterator[tuple[Part, Arrays]]:
    """Yields each part with its arrays. Only those and the next part's are mapped at a time."""
    if len(parts) < 2:
        yield from ((part, part.read()) for part in parts)
        return
    with ThreadPoolExecutor(1, "genten-reader") as reader:
        upcoming = reader.submit(_fetched, parts[0], with_keys)
        for part, following in zip(parts, [*parts[1:], None], strict=True):
            arrays = upcoming.result()
            if following is not None:
                upcoming = reader.submit(_fetched, following, with_keys)
            yield part, arrays


class Buffers:
    """Memory into which each part in turn is unpacked. Fresh memory would cost as much again."""

    def __init__(self, parts: Sequence[Part], order: int, dtype: torch.dtype) -> None:
        most = max((part.box.nnz for part in parts), default=0)
        self._coordinates = empty(most, order, dtype=torch.int32, device=CPU)
        self._values = empty(most, dtype=dtype, device=CPU)

    def indices(self, part: Part, keys: Tensor, *, from_origin: bool) -> Tensor:
        """Returns the (order, nnz) indices, counted as `Box.unpack` says."""
        coordinates = self._coordinates[: part.box.nnz]
        if not part.box.unpack(keys, coordinates, from_origin=from_origin):
            raise ValueError(f"{part.place} is damaged: it has a coordinate outside its box")
        return coordinates.T

    def values(self, stored: Tensor) -> Tensor:
        return self._values[: len(stored)].copy_(stored)
