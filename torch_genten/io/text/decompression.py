"""Opens text that is compressed by gzip, bzip2 or xz, or is alone in a zip archive."""

import gzip
import importlib
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from ...results.labels import list_names
from ..recognition import START_BYTES, ZIP_MAGIC


class DamagedText(ValueError):
    """Text that cannot be decoded.

    It is raised where the line is not known yet.
    """


def _only_member(file: io.BufferedReader) -> Any:
    archive = zipfile.ZipFile(file)
    # macOS adds a hidden folder to every archive.
    names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX/"))]
    if len(names) != 1:
        listed = list_names(names, 5)
        raise DamagedText(f"the zip archive holds {len(names)} files ({listed}); unpack it")
    return archive.open(names[0])


# Python can be built without bz2 and lzma, so they are imported late.
_METHODS: dict[str, tuple[bytes, Callable[[io.BufferedReader], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", lambda file: importlib.import_module("bz2").open(file)),
    "xz": (rb"\xfd7zXZ", lambda file: importlib.import_module("lzma").open(file)),
    "zip": (ZIP_MAGIC, _only_member),
}


def compression_of(start: bytes) -> str | None:
    return next((name for name, (magic, _) in _METHODS.items() if re.match(magic, start)), None)


def unpacked_chunks(file: io.BufferedReader, size: int) -> Iterator[bytes]:
    """Yields the file's bytes. The first chunk is long enough to tell their format."""
    method = compression_of(file.peek(16)[:16])
    try:
        stream = _METHODS[method][1](file) if method else file
        yield stream.read(START_BYTES)
        yield from iter(lambda: stream.read(size), b"")
    except Exception as error:  # each method has errors of its own, and zip those of all
        if method is None or isinstance(error, DamagedText | ImportError | MemoryError):
            raise
        raise DamagedText(f"the {method} stream is cut off or damaged ({error})") from None
