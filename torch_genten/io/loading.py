"""`load`: reads one file or several, and settles the first index, the shape and the dtype."""

import os
from collections.abc import Sequence
from typing import Any, Literal, overload

import torch
from torch import Tensor

from ..results import CPModel, Fitted, TuckerModel
from ..results.labels import Labels
from ..support import checks
from ..support.alerts import warn
from ..support.interfaces import Duplicates, Path
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors import PreparedTensor
from ..tensors.coo import DUPLICATES, Coo, RepeatedCoordinate, coalesce
from ..tensors.disk.tensor import DiskTensor
from .binary.folders import is_tensor_folder, read_folder
from .contents import Contents
from .coordinates import Extent, Header, RawEntries, check_labels_fit, concatenate, settle_frame
from .formats import locate, read_file
from .gaps import check_missing_value, with_nan_in_gaps, without_gaps
from .text import tns_review

# What a file may hold.
Loaded = Tensor | PreparedTensor | CPModel | TuckerModel
ONLY_SPARSE = "only a sparse tensor can come from several files or go to several processes"


# Only the file says what comes back. With `Loaded` here, a type checker would make every caller
# narrow the result before passing it on.
@overload
def load(
    path: Path,
    *,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    duplicates: Duplicates | None = None,
    return_labels: Literal[False] = False,
    variable: str | None = None,
    missing_value: float | None = None,
) -> Any: ...


@overload
def load(
    path: Path,
    *,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    duplicates: Duplicates | None = None,
    return_labels: Literal[True],
    variable: str | None = None,
    missing_value: float | None = None,
) -> tuple[Any, Labels | None]: ...


def load(
    path: Path,
    *,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    duplicates: Duplicates | None = None,
    return_labels: bool = False,
    variable: str | None = None,
    missing_value: float | None = None,
) -> Loaded | tuple[Loaded, Labels | None]:
    """Reads a tensor or a model from a file.

    The format is recognized by the file's content, and not by its name. It may be our own
    `.safetensors`, FROSTT's `.tns`, Matrix Market, the text formats of GenTen, pyttb and the Tensor
    Toolbox, SPLATT's or GenTen's binary format, `.npy`, `.npz`, `.mat` or NetCDF. Text may be
    compressed. Pickles are refused. To read a table with labelled rows, use `from_table`.

    Args:
        path: The file, or a folder that `prepare` wrote.
        index_base: The number that a sparse text file gives to the first row of a mode, 0 or 1.
            With None, a header that states it is obeyed. Otherwise it is 0 if any index is 0, and
            else 1, with a warning if a bare `sptensor` file could be either.
        shape: The shape of a sparse tensor. None takes the header's, or else each mode's largest
            index.
        dtype: A floating dtype to cast the values to. With None, text gives float64, and a binary
            file what it stored, except that other programs' integers become float64.
        duplicates: How entries with the same coordinate merge. `"error"` refuses them. None adds
            them up, as `"sum"` does, but completion then warns if that has happened.
        return_labels: Whether to return the labels too.
        variable: The name of the array to read from a `.mat`, `.npz` or NetCDF file. None takes
            the only array, a `.mat` file's only tensor among matrices, or the one NetCDF variable
            that has the most dimensions.
        missing_value: A number that marks an unknown value, such as -999. A dense tensor gets NaN
            in its place, and a sparse one has no entry there.

    Returns:
        What the file holds: a coalesced sparse COO tensor, a dense tensor, a `CPModel` or a
            `TuckerModel`. A sparse tensor of 2**63 cells or more, which torch cannot hold, comes as
            a `PreparedTensor`. So does a folder's tensor, which stays on disk. With
            `return_labels`, the result is `(x, labels)`, and `labels` is None if the file has none.

    Raises:
        ValueError: If the file is damaged, has a format that is not read, or does not agree with
            the options, or if an option has a wrong value. A fault in a text file is reported
            with its line.
        TypeError: If `dtype` is not a floating dtype, or another option has a wrong type.
        OSError: If the file cannot be opened.
        ImportError: If the format needs a library that is not installed, such as SciPy for `.mat`.

    Example:
        >>> with open("x.tns", "w") as file:
        ...     print("1 1 1 5.0", file=file)
        ...     print("2 3 2 1.5", file=file)
        >>> x = genten.load("x.tns")
        >>> x.shape, x.values().tolist()
        (torch.Size([2, 3, 2]), [5.0, 1.5])
    """
    contents = read(
        [path],
        index_base=index_base,
        shape=shape,
        dtype=dtype,
        duplicates="sum" if duplicates is None else duplicates,
        variable=variable,
        missing_value=missing_value,
    )
    item = contents.for_user(summed_unasked=duplicates is None)
    return (item, contents.labels) if return_labels else item


def read(
    paths: Sequence[Path],
    *,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    duplicates: str = "sum",
    variable: str | None = None,
    missing_value: float | None = None,
    group: ProcessGroup = ONE_PROCESS,
    as_written: bool = False,
    for_completion: bool = False,
) -> Contents:
    """Reads one file, or several as one sparse tensor.

    In a group of processes, each process gets a part of the entries, with its repeats not merged.

    With `as_written`, the nonzeros are neither sorted nor merged, and their indices may be int32.
    """
    with group.together():
        checks.check_choice("duplicates", duplicates, DUPLICATES)
        missing_value = check_missing_value(missing_value)
        shape = None if shape is None else checks.check_shape(shape)
        if index_base not in (None, 0, 1):
            raise ValueError(f"index_base is {index_base!r}; use 0 or 1")
        if dtype not in (None, *checks.FLOATING):
            raise TypeError(f"dtype is {dtype!r}; use a floating dtype, such as torch.float32")
        names = [os.fspath(path) for path in paths]
        if len(set(names)) < len(names):
            raise ValueError("a file is named twice")
        if any(map(is_tensor_folder, names)):
            if len(names) > 1 or group.size > 1:
                raise ValueError("a tensor on disk is read alone, and by one process")
            return _open_folder(names[0], shape, dtype, missing_value)
        mine, sharers = share_files(names, group)
        found = [read_file(name, variable, sharers) for name in mine]
        if isinstance(found[0], Contents) and len(names) == group.size == 1:
            if missing_value is not None and isinstance(found[0].item, torch.Tensor):
                found[0].item = with_nan_in_gaps(found[0].item, missing_value)
            return _finish_dense(found[0], names[0], shape, dtype)
        parts = [part for part in found if isinstance(part, RawEntries)]
        if len(parts) < len(found):
            raise ValueError(ONLY_SPARSE)
    parts = [tns_review.review(p, sharers) if p.header.format == "tns" else p for p in parts]
    if not for_completion:
        warn_if_incomplete(parts[0].header)
    if not parts[0].header.is_text:
        index_base = None
    base, shape = settle_frame(list(map(Extent.of, parts)), index_base, shape, group)
    if missing_value is not None:
        parts = [without_gaps(part, missing_value) for part in parts]
    with group.together():
        merge = duplicates if group.size == 1 and not as_written else None
        contents = _finish_sparse(parts, base, shape, dtype, merge)
        if not as_written:
            assert isinstance(contents.item, Coo)
            contents.item = contents.item.with_long_indices()
        return contents


def share_files(paths: Sequence[str], group: ProcessGroup) -> tuple[Sequence[str], ProcessGroup]:
    """Returns the files that this process reads, and the processes that share each of those."""
    if len(paths) >= group.size:
        return paths[group.member :: group.size], ONE_PROCESS
    return paths, group


def _finish_sparse(
    parts: list[RawEntries],
    base: int,
    shape: tuple[int, ...],
    dtype: torch.dtype | None,
    duplicates: str | None,
) -> Contents:
    header, labels = parts[0].header, parts[0].labels
    check_labels_fit(parts, shape)
    for raw in parts:
        if raw.header.order:
            check_range(raw, base, shape)
    coo = concatenate(parts, base, shape)
    try:
        merged = coo if duplicates is None else coalesce(coo, duplicates)
    except RepeatedCoordinate as error:
        raise name_the_repeat(error.moved(base), parts) from None
    result = Coo(merged.indices, cast(merged.values, dtype), shape)
    return sparse_contents(result, header, labels, base, coo.nnz - merged.nnz)


def sparse_contents(
    item: Coo | DiskTensor, header: Header, labels: Labels | None, base: int, merged: int
) -> Contents:
    notes = [tns_review.describe_columns(header)] if header.columns and header.order else []
    notes += [f"took the variable {header.variable!r}"] if header.variable else []
    shown_base = base if header.is_text or base else None
    return Contents(item, header.format, labels, shown_base, merged, notes)


def name_the_repeat(error: RepeatedCoordinate, parts: Sequence[RawEntries]) -> ValueError:
    """Adds the file and line to the error, whose coordinate must count as the files do."""
    place = locate(parts[0].header, error.coordinate) if len(parts) == 1 else "among the files"
    return ValueError(f"{place}: {error.describe(f'coordinate {error.coordinate}')}")


def warn_if_incomplete(header: Header) -> None:
    if header.is_incomplete:
        warn(
            f"{header.path} holds an incomplete tensor, whose other cells are unknown and "
            "not zeros; fit it with cp_complete or --complete"
        )


def _open_folder(
    path: str, shape: tuple[int, ...] | None, dtype: torch.dtype | None, missing_value: float | None
) -> Contents:
    contents = read_folder(path)
    tensor = contents.item
    assert isinstance(tensor, DiskTensor)
    if shape not in (None, tensor.shape) or missing_value is not None:
        raise ValueError(f"{path} is a prepared tensor, whose shape and gaps cannot be changed")
    if dtype is not None:
        working = checks.working_dtype(dtype)
        contents.item = tensor.map_values(lambda values: cast(values, dtype).to(working))
        contents.given_dtype = dtype
    return contents


def check_range(raw: RawEntries, base: int, shape: Sequence[int]) -> None:
    for mode, (row, length) in enumerate(zip(raw.indices, shape, strict=True)):
        if len(row) and not (int(row.min()) >= base and int(row.max()) - base < length):
            position = int(((row < base) | (row.long() - base >= length)).nonzero()[0])
            place = locate(raw.header, raw.indices[:, position].tolist())
            raise ValueError(
                f"{place}: index {int(row[position])} is out of range for mode {mode}, which has "
                f"length {length} and starts at {base}"
            )


def cast(values: torch.Tensor, dtype: torch.dtype | None) -> torch.Tensor:
    result = values.to(dtype or values.dtype)
    if result is not values and (result.isinf() & ~values.isinf()).any():
        raise ValueError(f"the value {values.abs().max():g} is beyond the range of {dtype}")
    return result


def _finish_dense(
    contents: Contents, path: str, shape: tuple[int, ...] | None, dtype: torch.dtype | None
) -> Contents:
    item = contents.item
    found = item._shape if isinstance(item, Fitted) else tuple(item.shape)
    if shape not in (None, found):
        raise ValueError(f"shape is {shape}, but {path} has {found}, and is not sparse")
    if isinstance(item, Fitted):
        contents.item = item._with(*(cast(t, dtype) for t in item._tensors().values()))
    elif isinstance(item, torch.Tensor):
        contents.item = cast(item, dtype)
    return contents
