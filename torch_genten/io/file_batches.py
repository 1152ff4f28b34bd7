"""The entries of some files, a batch at a time, with the checks that `load` makes of them whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..support import checks
from ..support.alerts import warn
from ..support.process_group import ONE_PROCESS
from ..tensors.coo import Coo, RepeatedCoordinate
from ..tensors.disk.building import Frame
from ..tensors.disk.tensor import DiskTensor
from .contents import Contents
from .coordinates import Extent, RawEntries, check_labels_fit, mirror_image, settle_frame
from .formats import estimate_entries, read_in_batches
from .gaps import without_gaps
from .loading import cast, check_range, name_the_repeat, sparse_contents, warn_if_incomplete
from .text import tns_review


class _Summary:
    """What is remembered of a file.

    Attributes:
        extremes: entries that have the least and the greatest index of each mode.
    """

    def __init__(self, first: RawEntries) -> None:
        self.extremes = first._replace(
            indices=first.indices[:, :0].long(), values=first.values[:0].clone()
        )
        self.count = 0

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
    """A source for `build`. The options are those of `load`, and have been checked.

    Attributes:
        expected, order: a guess at the number of entries and of modes, or 0 for both.
        size: about how many entries a batch has.
        skips_nan: whether the entries that are NaN are left out.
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
        for path in self.paths:
            for raw in self._reviewed(path):
                if self.missing_value is not None:
                    raw = without_gaps(raw, self.missing_value)
                if self.skips_nan and (is_nan := raw.values.isnan()).any():
                    self._nans += int(is_nan.sum())
                    raw = raw._replace(indices=raw.indices[:, ~is_nan], values=raw.values[~is_nan])
                for part in (raw, mirror_image(raw)) if raw.header.mirror else [raw]:
                    if len(part.values):
                        yield part.indices, cast(part.values, self.dtype)

    def _reviewed(self, path: str) -> Iterator[RawEntries]:
        """Yields a file's entries. A first line that could be the sizes waits for the others."""
        summary = waiting = None
        for raw in read_in_batches(path, self.variable, self.size):
            if not isinstance(raw, RawEntries):
                raise ValueError(f"{path} holds no sparse tensor; open it with load")
            if summary is None:
                summary = _Summary(raw)
                self._summaries.append(summary)
                if raw.header.format == "tns" and raw.header.order:
                    tns_review.warn_of_doubts(raw)
                    if tns_review.may_begin_with_sizes(raw.header):
                        waiting = raw._replace(
                            indices=raw.indices[:, :1].clone(), values=raw.values[:1].clone()
                        )
                        raw = raw._replace(indices=raw.indices[:, 1:], values=raw.values[1:])
            yield self._counted(raw, summary)
        assert summary is not None
        header, largest = summary.extremes.header, summary.extent().highest
        if header.shape_is_guess:
            tns_review.check_guessed_shape(header, largest)
        if waiting is not None:
            if shape := tns_review.shape_in_first_line(header, summary.count, lambda: largest):
                summary.extremes = summary.extremes._replace(header=header._replace(shape=shape))
            else:
                yield self._counted(waiting, summary)

    def _counted(self, raw: RawEntries, summary: _Summary) -> RawEntries:
        """Refuses at once an index that neither first index would put in range."""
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
            self.frame()  # which names the files
        return raw

    def frame(self) -> Frame:
        if self._frame is None:
            parts = self._parts()
            index_base = self.index_base if parts[0].header.is_text else None
            extents = [summary.extent() for summary in self._summaries]
            base, shape = settle_frame(extents, index_base, self.shape, ONE_PROCESS)
            check_labels_fit(parts, shape)
            for raw in parts:
                if raw.header.order:
                    check_range(raw, base, shape)
            self._frame = Frame(base, checks.check_shape(shape))
        return self._frame

    def _parts(self) -> list[RawEntries]:
        return [summary.extremes for summary in self._summaries]

    def name_the_repeat(self, error: RepeatedCoordinate) -> ValueError:
        return name_the_repeat(error, error.coordinate, self._parts())

    def contents(self, item: Coo | DiskTensor, merged: int) -> Contents:
        first = self._parts()[0]
        if not self.for_completion:
            warn_if_incomplete(first.header)
        if self._nans:
            total = sum(summary.count for summary in self._summaries)
            warn(
                f"{self.paths[0]}: {self._nans:,} of the {total:,} values are NaN, "
                "and so unobserved"
            )
        return sparse_contents(item, first.header, first.labels, self.frame().base, merged)
