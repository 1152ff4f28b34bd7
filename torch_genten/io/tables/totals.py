"""Notices rows of totals and subtotals, whose values would count twice."""

import collections
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ...results.calendars import schedule_of
from ...support.alerts import warn
from ...support.process_group import ProcessGroup
from .modes import Mode
from .vocabulary import Stored

_NAMES = ("total", "totals", "grand total", "subtotal", "sub total", "sum")
# The relative error by which a total may differ from its parts, which are often rounded.
_TOLERANCE = 1e-3
# Slices are compared by this many random sums of their values.
_PROJECTIONS = 4
# In a large table a few slices are sums by chance. True totals hold at least this share of it.
_LEAST_SHARE = 0.25
# A table with more values than this is a list of events and not a report, so its slices are not
# compared with each other's sums.
_MOST_ENTRIES = 1 << 21
_MOST_LABELS = 1 << 16


class _Values:
    """The values of all the processes, scaled to at most 1, with zeros for the missing ones."""

    def __init__(self, batches: Sequence[Stored], group: ProcessGroup) -> None:
        self._batches = batches
        self._group = group
        sizes = [(len(v), abs(np.nan_to_num(v)).max()) for v in (batch() for batch in batches)]
        everywhere = [size for theirs in group.gather(sizes) for size in theirs]
        self.count = sum(count for count, _ in everywhere)
        self.peak = max(peak for _, peak in everywhere)

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        return (np.nan_to_num(batch()) / (self.peak or 1) for batch in self._batches)

    def sums(self, mode: Mode, terms: Iterable[NDArray[Any]]) -> NDArray[np.float64]:
        """Sums over each slice of the mode what `terms` gives for each batch."""
        total = np.zeros(len(mode.labels))
        for rows, part in zip(mode.batches(), terms, strict=True):
            total += np.bincount(rows, part, len(total))
        return self._group.sum(torch.from_numpy(total)).numpy()

    def in_order_of_coming(self, mode: Mode) -> NDArray[np.intp]:
        """Lists the mode's rows by their first entries. The processes take batches in turn."""
        group = self._group
        first = np.full(len(mode.labels), np.iinfo(np.int64).max)
        for number, rows in enumerate(mode.batches()):
            start = (number * group.size + group.member) * self.count
            np.minimum.at(first, rows, start + np.arange(len(rows)))
        return (-group.max(torch.from_numpy(-first)).numpy()).argsort()


def warn_of_totals(
    place: str, modes: Sequence[Mode], batches: Sequence[Stored] | None, group: ProcessGroup
) -> None:
    """Warns of the first mode that has totals. Without `batches` of values, each row counts 1."""
    values = None if batches is None else _Values(batches, group)
    for mode in modes:
        if label := _named_total(mode, values):
            warn(
                f"{place}: {mode.name!r} has the label {label!r}; if its rows add up others, they "
                "count twice"
            )
            return
    if values is None or values.count > _MOST_ENTRIES or not values.peak:
        return
    for mode, sums in zip(modes, _projections(modes, values), strict=True):
        rows = _summing_rows(mode, sums, values)
        if not len(rows) or schedule_of(mode.labels):  # a day that equals two others is no subtotal
            continue
        # A single value too easily equals a sum of others by chance, so at least two are required.
        if values.sums(mode, (part != 0 for part in values))[rows].sum() > 1:
            warn(
                f"{place}: in {mode.name!r}, the values of {mode.labels[rows[0]]!r} are the sums "
                "of other labels'; if they are totals, they count twice"
            )
            return


def _named_total(mode: Mode, values: _Values | None) -> str | None:
    """Finds a label such as Total, or East Total beside East.

    Any other word counts too, if several labels add it to another label and have that label's sum.
    """
    if len(mode.labels) > _MOST_LABELS:
        return next((label for label in mode.labels if label.strip().lower() in _NAMES), None)
    rows = {tuple(re.findall(r"\w+", label.lower())): row for row, label in enumerate(mode.labels)}
    pairs = collections.defaultdict(list)
    for words, row in rows.items():
        if " ".join(words) in _NAMES:
            return mode.labels[row]
        if len(words) > 1:
            for word, rest in ((words[0], words[1:]), (words[-1], words[:-1])):
                if rest in rows:
                    pairs[word].append((row, rows[rest]))
    sums = values.sums(mode, values) if values is not None and pairs else None
    for word, found in pairs.items():
        totals, parts = np.array(found).T
        if word in _NAMES or (sums is not None and _repeat_sums(sums, totals, parts)):
            return mode.labels[totals[0]]
    return None


def _repeat_sums(
    sums: NDArray[np.float64], totals: NDArray[np.intp], parts: NDArray[np.intp]
) -> bool:
    is_telling = len(set(sums[totals])) > 1
    is_large = abs(sums[totals]).sum() >= _LEAST_SHARE * abs(sums).sum()
    return is_telling and is_large and np.allclose(sums[totals], sums[parts], _TOLERANCE, 0)


def _projections(modes: Sequence[Mode], values: _Values) -> list[NDArray[np.float64]]:
    """Sums each slice of each mode under random weights, which are the same for all its slices."""
    generator = np.random.default_rng(0)
    sums = [np.empty((len(mode.labels), _PROJECTIONS)) for mode in modes]
    for number in range(_PROJECTIONS):
        draws = [generator.uniform(-1, 1, len(mode.labels)) for mode in modes]
        weights = [draw + np.copysign(0.5, draw) for draw in draws]
        weighted = list(values)
        for mode, weight in zip(modes, weights, strict=True):
            for part, rows in zip(weighted, mode.batches(), strict=True):
                part *= weight[rows]
        for mode, weight, out in zip(modes, weights, sums, strict=True):
            out[:, number] = values.sums(mode, weighted) / weight
    return sums


def _agree(totals: NDArray[np.float64], parts: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.linalg.norm(totals - parts, axis=1) < _TOLERANCE * np.linalg.norm(totals, axis=1)


def _summing_rows(mode: Mode, sums: NDArray[np.float64], values: _Values) -> NDArray[np.intp]:
    """Lists the slices that are the sum of all others, or of a run of neighbours in the table."""
    sizes = values.sums(mode, map(np.abs, values))
    order = values.in_order_of_coming(mode)
    order = order[sizes[order] > 0]
    sizes, sums = sizes[order], sums[order]
    if len(order) < 3:
        return order[:0]
    if (grand := _agree(sums, sums.sum(0) - sums)).any():
        return order[grand]
    # The parts may come before their total, or after it.
    found = _ends_a_run(sizes, sums) | _ends_a_run(sizes[::-1], sums[::-1])[::-1]
    return order[found] if sizes[found].sum() >= _LEAST_SHARE * sizes.sum() else order[:0]


def _ends_a_run(sizes: NDArray[np.float64], sums: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Flags each slice that is the sum of two or more that come just before it."""
    sizes_before = sizes.cumsum() - sizes
    sums_before = sums.cumsum(0) - sums
    starts = np.searchsorted(sizes_before, sizes_before - (1 + _TOLERANCE) * sizes)
    is_run = starts + 2 <= np.arange(len(sizes))
    return is_run & _agree(sums, sums_before - sums_before[starts])
