"""Gives each file to the reader of its format."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Iterator, Sequence

import torch

from ..kernels import kernels_for
from ..support.process_group import ProcessGroup
from . import recognition
from .binary import matlab, netcdf, numpy_files, own_format, peer_binaries
from .binary.arrays import ArrayFormat, read_arrays
from .contents import Contents
from .coordinates import Header, RawEntries
from .text import matrix_market, tns, toolbox
from .text.lines import Lines
from .text.numbers import delimiter_of, parse, read_batches, read_entries

_ARRAY_FORMATS = {
    recognition.SPLATT: ArrayFormat("SPLATT binary", peer_binaries.read_splatt),
    recognition.GENTEN: ArrayFormat("GenTen binary", peer_binaries.read_genten),
    recognition.NPY: ArrayFormat("npy", numpy_files.read_npy),
    recognition.NPZ: ArrayFormat("npz", numpy_files.read_npz),
    recognition.MATLAB: ArrayFormat("MATLAB", matlab.read_mat, index_base=1),
    recognition.NETCDF: ArrayFormat("NetCDF", netcdf.read_netcdf),
}
_WITH_VARIABLES = (recognition.NPZ, recognition.MATLAB, recognition.NETCDF)
_SAMPLED_BLOCKS = 4


def read_file(path: str, variable: str | None, group: ProcessGroup) -> RawEntries | Contents:
    """Returns this process's part of a sparse tensor, or else all that the file holds."""
    with open(path, "rb") as file:
        name = recognition.identify(file)
        if variable is not None and name not in _WITH_VARIABLES:
            raise ValueError(f"variable is for .npz, .mat and NetCDF files, and {path} is none")
        if name is None:
            return _read_text(Lines(path, file), group)
    if name == recognition.SAFETENSORS:
        return own_format.read_binary(path, group)
    if name in _ARRAY_FORMATS:
        if not os.path.isfile(path):
            raise ValueError(f"{path} is {name}, which cannot be read from a pipe")
        return read_arrays(path, _ARRAY_FORMATS[name], variable, group)
    if name in recognition.TABLES:
        raise ValueError(f"{path} is {name}. {tns.TABLE_ADVICE}")
    raise recognition.refusal(path, name)


def read_in_batches(
    path: str, variable: str | None, size: int, group: ProcessGroup
) -> Iterator[RawEntries | Contents]:
    """Yields about `size` entries at a time, or at once all that `read_file` would return.

    Text with a line for each entry, and our own format, are never held whole.
    """
    with open(path, "rb") as file:
        name = recognition.identify(file)
        if name is None and variable is None:
            lines = Lines(path, file)
            if not _has_a_line_for_each_entry(lines):
                yield _read_text(lines, group)
                return
            header = _sparse_header(lines)
            yield from (
                RawEntries(header, *batch)
                for batch in read_batches(lines, header.order, size, group)
            )
            return
    if name == recognition.SAFETENSORS and variable is None and own_format.count_entries(path)[0]:
        yield from own_format.read_batches(path, size, group)
    else:
        yield read_file(path, variable, group)


def estimate_entries(path: str) -> tuple[int, int]:
    """Guesses the entries and the order of a file that can be read in batches. Others get zeros."""
    if not os.path.isfile(path):  # a pipe can be read just once
        return 0, 0
    # Choosing the kernels may warn that they are slow, and does so only once. That must happen
    # before warnings are silenced below.
    kernels_for(torch.device("cpu"))
    # Errors and warnings are ignored here, since the real reading will meet and report them.
    quiet = warnings.catch_warnings(action="ignore")
    with contextlib.suppress(OSError, ValueError), quiet, open(path, "rb") as file:
        name = recognition.identify(file)
        if name == recognition.SAFETENSORS:
            return own_format.count_entries(path)
        if name is None and _has_a_line_for_each_entry(lines := Lines(path, file)):
            order = _sparse_header(lines).order
            blocks = itertools.islice(lines.blocks(), _SAMPLED_BLOCKS)
            count = sum(block.count(b"\n") for block, _ in blocks)
            return count * os.path.getsize(path) // max(file.tell(), 1), order
    return 0, 0


def _has_a_line_for_each_entry(lines: Lines) -> bool:
    if matrix_market.is_matrix_market(lines):
        return matrix_market.lists_each_entry(lines)
    return toolbox.kind_of(lines) not in toolbox.DENSE_READERS


def _read_text(lines: Lines, group: ProcessGroup) -> RawEntries | Contents:
    if matrix_market.is_matrix_market(lines):
        return matrix_market.read(lines, group)
    kind = toolbox.kind_of(lines)
    if kind in toolbox.DENSE_READERS:
        return Contents(toolbox.DENSE_READERS[kind](lines), kind, index_base=1)
    header = _sparse_header(lines)
    return RawEntries(header, *read_entries(lines, header.order, group))


def _sparse_header(lines: Lines) -> Header:
    if matrix_market.is_matrix_market(lines):
        return matrix_market.read_header(lines)
    return toolbox.read_sptensor_header(lines) if toolbox.kind_of(lines) else tns.read_header(lines)


def locate(header: Header, indices: Sequence[int]) -> str:
    """Names the file, with the first line that has these indices if it can be read again."""
    if not header.is_text or not os.path.isfile(header.path):
        return header.path
    with open(header.path, "rb") as file:
        lines = Lines(header.path, file)
        _sparse_header(lines)
        delimiter = delimiter_of(lines.peek())

        def holds(text: list[bytes]) -> bool:
            found = parse(b"".join(text), header.order, delimiter).indices.long()
            return bool((found.new_tensor(indices) == found.T).all(1).any())

        for block, _ in lines.blocks():
            text = block.splitlines(keepends=True)
            while len(text) > 1 and holds(text):
                first, second = text[: len(text) // 2], text[len(text) // 2 :]
                lines.number, text = (
                    (lines.number, first) if holds(first) else (lines.number + len(first), second)
                )
            if holds(text):
                return f"{header.path}, line {lines.number + 1}"
            lines.number += len(text)
    return header.path
