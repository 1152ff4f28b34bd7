"""From the indices as a file has them to a tensor: the first index, and the shape."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..results.labels import Labels, transform_of
from ..support.alerts import warn
from ..support.process_group import ProcessGroup
from ..tensors.coo import Coo


class Header(NamedTuple):
    """What a file says of its entries.

    Attributes:
        count_line: the number of the line that gives `nnz`.
        columns: the words of a line of column names.
        first_entry: the first entry's indices and value, if all are whole numbers.
        shape_is_guess: whether the shape's line could also be an entry that was cut short.
        mirror: 1 for a symmetric matrix and -1 for a skew-symmetric one, of which the file lists
            only one triangle. It is 0 otherwise.
        variable: the tensor's name, in a file that may hold several.
        is_incomplete: whether the cells without an entry are unknown, and not zeros.
    """

    path: str
    format: str
    order: int
    shape: tuple[int, ...] | None = None
    nnz: int | None = None
    count_line: int | None = None
    index_base: int | None = None
    is_text: bool = True
    columns: tuple[str, ...] | None = None
    first_entry: tuple[int, ...] | None = None
    shape_is_guess: bool = False
    mirror: int = 0
    variable: str | None = None
    is_incomplete: bool = False


class RawEntries(NamedTuple):
    """A file's entries, or one process's part of them."""

    header: Header
    indices: Tensor
    values: Tensor
    labels: Labels | None = None


class Extent(NamedTuple):
    """The least index of some entries, and the greatest in each mode."""

    header: Header
    nnz: int
    lowest: int
    highest: list[int]

    @classmethod
    def of(cls, raw: RawEntries) -> "Extent":
        if len(raw.values) == 0:
            return cls(raw.header, 0, 1, [-1] * raw.header.order)
        return cls(
            raw.header, len(raw.values), int(raw.indices.min()), raw.indices.amax(1).tolist()
        )


def _one(name: str, stated: dict[object, str]) -> None:
    if len(stated) > 1:
        (first, path), (second, other) = list(stated.items())[:2]
        raise ValueError(f"the {name} is {first} in {path}, but {second} in {other}")


def _check_counts(extents: Sequence[Extent]) -> None:
    for header in dict.fromkeys(extent.header for extent in extents):
        found = sum(extent.nnz for extent in extents if extent.header == header)
        if header.nnz not in (None, found):
            raise ValueError(
                f"{header.path}, line {header.count_line}: the header counts {header.nnz:,} "
                f"entries, but there are {found:,}"
            )


def _choose_base(extents: Sequence[Extent], highest: Sequence[int], quiet: bool) -> int:
    headers = [extent.header for extent in extents]
    stated: dict[object, str] = {h.index_base: h.path for h in headers if h.index_base is not None}
    _one("first index", stated)
    if stated:
        return int(1 in stated)
    if any(extent.lowest == 0 for extent in extents):
        return 0
    shape = headers[0].shape if headers[0].format == "sptensor" else None
    if shape and not quiet and max(highest) > 0 and all(map(int.__lt__, highest, shape)):
        warn(
            f"{headers[0].path} does not say whether its indices start at 0, as GenTen's do, or at "
            "1, as pyttb's do, and both fit its shape. Taking 1; set the index base to choose."
        )
    return 1


def settle_frame(
    own: Sequence[Extent],
    index_base: int | None,
    shape: tuple[int, ...] | None,
    group: ProcessGroup,
) -> tuple[int, tuple[int, ...]]:
    """Decides the first index and the shape, the same for every member of the group."""
    extents = [e for member in group.gather(list(own)) for e in member]
    headers = [extent.header for extent in extents]
    # An empty .tns file has no order of its own.
    _one("number of modes", {h.order: h.path for h in headers if h.order})
    _one("shape", {h.shape: h.path for h in headers if h.shape})
    _check_counts(extents)
    known = [e.highest for e in extents if e.highest] or [[-1] * len(shape or [0])]
    highest = [max(column) for column in zip(*known, strict=True)]
    base = _choose_base(extents, highest, not group.is_leader) if index_base is None else index_base
    shape = shape or next((h.shape for h in headers if h.shape), None)
    if shape is None and max(highest) < 0:
        raise ValueError(f"{headers[0].path} has no entries, so its shape is unknown")
    if shape is not None and len(shape) != len(highest):
        raise ValueError(f"shape has {len(shape)} modes, but {headers[0].path} has {len(highest)}")
    return base, shape or tuple(index + 1 - base for index in highest)


def check_labels_fit(parts: Sequence[RawEntries], shape: tuple[int, ...]) -> None:
    header, labels = parts[0].header, parts[0].labels
    if any((p.labels, transform_of(p.labels)) != (labels, transform_of(labels)) for p in parts):
        raise ValueError("the files have different labels or transforms")
    if labels and shape != header.shape:
        raise ValueError(f"shape is {shape}, but the labels in {header.path} need {header.shape}")


def mirror_image(raw: RawEntries) -> RawEntries:
    off_diagonal = raw.indices[0] != raw.indices[1]
    values = raw.header.mirror * raw.values[off_diagonal]
    return raw._replace(indices=raw.indices[:, off_diagonal].flip(0), values=values)


def concatenate(parts: Sequence[RawEntries], base: int, shape: tuple[int, ...]) -> Coo:
    """Joins checked parts into one tensor with indices from 0. It may change the parts."""
    parts = [raw for raw in parts if raw.header.order] or [
        parts[0]._replace(indices=parts[0].indices.view(len(shape), 0))
    ]
    parts += [mirror_image(raw) for raw in parts if raw.header.mirror]
    indices, values = parts[0].indices, parts[0].values
    if len(parts) > 1:
        indices = torch.cat([raw.indices for raw in parts], 1)
        values = torch.cat([raw.values for raw in parts])
    return Coo(indices.sub_(base) if base else indices, values, shape)
