"""Reads files a batch at a time, and makes the same checks that `load` makes of whole files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..support import checks
from ..support.alerts import warn
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors.coo import Coo, RepeatedCoordinate
from ..tensors.disk.building import Frame
from ..tensors.disk.tensor import DiskTensor
from .contents import Contents
from .coordinates import Extent, RawEntries, check_labels_fit, mirror_image, settle_frame
from .formats import estimate_entries, read_in_batches
from .gaps import without_gaps
from .loading import (
    ONLY_SPARSE,
    cast,
    check_range,
    name_the_repeat,
    share_files,
    sparse_contents,
    warn_if_incomplete,
)
from .text import tns_review


class _Summary:
    """What is kept of a file's batches, so that the file can be checked once all have passed.

    Attributes:
        extremes: entries that have the least and the greatest index of each mode.
        waiting: the first entry, if it could be a line of sizes instead. It is held back until the
            other entries have shown which it is.
    """

    def __init__(self, first: RawEntries) -> None:
        self.extremes = first._replace(
            indices=first.indices[:, :0].long(), values=first.values[:0].clone()
        )
        self.count = 0
        self.waiting: RawEntries | None = None

    def add(self, raw: RawEntries) -> None:
        if not len(raw.values):
            return
        self.count += len(raw.values)
        known = self.extremes.indices
        if known.shape[1]:
            is_within = (raw.indices.amin(1) >= known.amin(1)) & (
                raw.indices.amax(1) <= known.amax(1)
            )
            if is_within.all():
                return
        indices = _extreme_columns(torch.cat([known, _extreme_columns(raw.indices).long()], 1))
        self.extremes = self.extremes._replace(indices=indices, values=indices[0])

    def extent(self) -> Extent:
        return Extent.of(self.extremes)._replace(nnz=self.count)


def _extreme_columns(indices: Tensor) -> Tensor:
    # NumPy finds these several times as fast as torch.
    array = indices.numpy()
    return indices[:, [*array.argmin(1).tolist(), *array.argmax(1).tolist()]]


@dataclass
class FileBatches:
    """The entries of some files, as batches for `gather`. The options are `load`'s, and checked.

    Attributes:
        expected, order: a guess at the number of entries and of modes, or 0 for both.
        size: about how many entries a batch has.
        skips_nan: whether the entries that are NaN are left out.
        group: the processes that each read some of the entries.
    """

    paths: Sequence[str]
    size: int
    index_base: int | None = None
    shape: tuple[int, ...] | None = None
    dtype: torch.dtype | None = None
    variable: str | None = None
    missing_value: float | None = None
    skips_nan: bool = False
    for_completion: bool = False
    group: ProcessGroup = ONE_PROCESS
    _summaries: list[_Summary] = field(default_factory=list)
    _frame: Frame | None = None
    _nans = 0

    def __post_init__(self) -> None:
        if len(set(self.paths)) < len(self.paths):
            raise ValueError("a file is named twice")
        estimates = list(map(estimate_entries, self.paths))
        self.expected = sum(count for count, _ in estimates)
        self.order = max(order for _, order in estimates)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        paths, sharers = share_files(self.paths, self.group)
        with self.group.together():
            for path in paths:
                for raw in self._read(path, sharers):
                    yield from self._entries(raw)
        first_entries = [self._settle_sizes(summary, sharers) for summary in self._summaries]
        for entry, summary in zip(first_entries, self._summaries, strict=True):
            if entry is not None:
                yield from self._entries(self._counted(entry, summary))

    def _entries(self, raw: RawEntries) -> Iterator[tuple[Tensor, Tensor]]:
        if self.missing_value is not None:
            raw = without_gaps(raw, self.missing_value)
        if self.skips_nan and (is_nan := raw.values.isnan()).any():
            self._nans += int(is_nan.sum())
            raw = raw._replace(indices=raw.indices[:, ~is_nan], values=raw.values[~is_nan])
        for part in (raw, mirror_image(raw)) if raw.header.mirror else [raw]:
            if len(part.values):
                yield part.indices, cast(part.values, self.dtype)

    def _read(self, path: str, sharers: ProcessGroup) -> Iterator[RawEntries]:
        summary = None
        for raw in read_in_batches(path, self.variable, self.size, sharers):
            if not isinstance(raw, RawEntries):
                alone = f"{path} holds no sparse tensor; open it with load"
                raise ValueError(alone if self.group.size == 1 else ONLY_SPARSE)
            if summary is None:
                summary = _Summary(raw)
                self._summaries.append(summary)
                if raw.header.format == "tns" and raw.header.order:
                    tns_review.warn_of_doubts(raw)
                    if tns_review.may_begin_with_sizes(raw.header) and len(raw.values):
                        summary.waiting = raw._replace(
                            indices=raw.indices[:, :1].clone(), values=raw.values[:1].clone()
                        )
                        raw = raw._replace(indices=raw.indices[:, 1:], values=raw.values[1:])
            yield self._counted(raw, summary)

    def _settle_sizes(self, summary: _Summary, sharers: ProcessGroup) -> RawEntries | None:
        """Returns the entry that was held back, or None if it has proved to be a line of sizes."""
        header = summary.extremes.header
        found = sharers.gather((summary.extent(), summary.waiting and Extent.of(summary.waiting)))
        waiting = {member: extent for member, (_, extent) in enumerate(found) if extent}
        others = [extent for extent, _ in found] + list(waiting.values())[1:]
        largest = [max(column) for column in zip(*(e.highest for e in others), strict=True)]
        if header.shape_is_guess:
            tns_review.check_guessed_shape(header, largest)
        count = sum(extent.nnz for extent in others)
        if waiting and (shape := tns_review.shape_in_first_line(header, count, lambda: largest)):
            summary.extremes = summary.extremes._replace(header=header._replace(shape=shape))
            if sharers.member == min(waiting):
                return None
        return summary.waiting

    def _counted(self, raw: RawEntries, summary: _Summary) -> RawEntries:
        """Adds a batch to its file's summary, and returns the batch.

        An index that is out of range whether the file counts from 0 or from 1 is refused at once.
        """
        summary.add(raw)
        extent, shape = summary.extent(), self.shape or raw.header.shape
        fits = (
            shape is None
            or len(shape) != raw.header.order
            or all(map(int.__le__, extent.highest, shape))
        )
        if extent.lowest < 0 or not fits:
            base = self.index_base if raw.header.is_text else None
            stated = [
                b for b in (base, raw.header.index_base, int(extent.lowest != 0)) if b is not None
            ]
            check_range(
                summary.extremes, stated[0], shape or [index + 1 for index in extent.highest]
            )
        orders = {s.extremes.header.order for s in self._summaries} - {0}
        if len(orders) > 1:
            self._settled(ONE_PROCESS)  # this raises an error that names the files
        return raw

    def frame(self) -> Frame:
        self._frame = self._frame or self._settled(self.group)
        return self._frame

    def _settled(self, group: ProcessGroup) -> Frame:
        parts = self._parts()
        index_base = self.index_base if parts[0].header.is_text else None
        extents = [summary.extent() for summary in self._summaries]
        base, shape = settle_frame(extents, index_base, self.shape, group)
        with group.together():
            check_labels_fit(parts, shape)
            for raw in parts:
                if raw.header.order:
                    check_range(raw, base, shape)
        return Frame(base, checks.check_shape(shape))

    def _parts(self) -> list[RawEntries]:
        return [summary.extremes for summary in self._summaries]

    def name_the_repeat(self, error: RepeatedCoordinate) -> ValueError:
        parts = self._parts() if len(self.paths) == 1 else []
        return name_the_repeat(error, parts)

    def contents(self, item: Coo | DiskTensor, merged: int) -> Contents:
        first = self._parts()[0]
        if not self.for_completion:
            warn_if_incomplete(first.header)
        if nans := sum(self.group.gather(self._nans)):
            total = sum(self.group.gather(sum(summary.count for summary in self._summaries)))
            warn(f"{self.paths[0]}: {nans:,} of the {total:,} values are NaN, and so unobserved")
        return sparse_contents(item, first.header, first.labels, self.frame().base, merged)
