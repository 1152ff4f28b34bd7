"""A file for arrays that do not fit in memory, and that nobody needs once the process has ended."""

import contextlib
import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.memory import describe_bytes


def scratch_folder() -> str:
    """Returns TMPDIR, or else /var/tmp, since many systems keep /tmp in memory."""
    is_chosen = any(os.environ.get(name) for name in ("TMPDIR", "TEMP", "TMP"))
    if not is_chosen and os.access("/var/tmp", os.W_OK):
        return "/var/tmp"
    return tempfile.gettempdir()


def check_free_disk(folder: str, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"the tensor needs about {describe_bytes(needed)} of disk, but {folder} has "
            f"{describe_bytes(free)} free; free some, or choose another place by TMPDIR or folder="
        )


@contextlib.contextmanager
def blaming(folder: str) -> Iterator[None]:
    """Names the folder in an error of a file that has no name, as when the disk is full."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), folder) from None


class Scratch:
    """The file has no name, so the system frees it however the process ends."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.size = 0
        with blaming(folder):
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, tensor: Tensor) -> "StoredArray":
        """Appends a CPU tensor."""
        offset = -(-self.size // tensor.itemsize) * tensor.itemsize
        left = tensor.contiguous().view(-1).view(torch.uint8).numpy().data
        self.size = offset + len(left)
        with blaming(self.folder):
            self._file.seek(offset)
            while len(left):
                left = left[self._file.write(left) :]
        return StoredArray(self, offset, tensor.dtype, tuple(tensor.shape))

    def read_ahead(self, offset: int, size: int) -> None:
        """Asks the system to bring so many bytes into its cache, and does not wait."""
        if size and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._file.fileno(), offset, size, os.POSIX_FADV_WILLNEED)

    def mapped(self, offset: int, size: int, dtype: torch.dtype) -> Tensor:
        """Maps so many bytes, for as long as the tensor lives."""
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        memory = mmap.mmap(
            self._file.fileno(), skipped + size, access=mmap.ACCESS_COPY, offset=offset - skipped
        )
        return torch.frombuffer(memory, dtype=dtype, offset=skipped)


class StoredArray(NamedTuple):
    """An array in a scratch file, which it keeps open."""

    scratch: Scratch
    offset: int
    dtype: torch.dtype
    shape: tuple[int, ...]

    @property
    def _row_bytes(self) -> int:
        return torch.Size(self.shape[1:]).numel() * self.dtype.itemsize

    def read_ahead(self, begin: int, end: int) -> None:
        row_bytes = self._row_bytes
        self.scratch.read_ahead(self.offset + begin * row_bytes, (end - begin) * row_bytes)

    def rows(self, begin: int = 0, end: int | None = None) -> Tensor:
        """Maps a range of the rows that is not empty, or all of them."""
        count = (self.shape[0] if end is None else end) - begin
        row_bytes = self._row_bytes
        flat = self.scratch.mapped(self.offset + begin * row_bytes, count * row_bytes, self.dtype)
        return flat.view(count, *self.shape[1:])
