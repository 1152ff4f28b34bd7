"""Opens text as people save it: gzipped or not, in UTF-8 or UTF-16, with any line ending."""

import codecs
import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from typing import Any, TextIO

_GZIP_MAGIC = b"\x1f\x8b"


@contextlib.contextmanager
def open_text(path: str) -> Iterator[TextIO]:
    """Reads the file once from start to end, so a pipe will do."""
    with open(path, "rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP_MAGIC else file
        try:
            wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            # Other encodings can differ only in comments. In a number, U+FFFD is then refused.
            with io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", "replace") as text:
                yield text
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path}: the gzip stream is cut off or damaged ({error})") from None
