"""A mode's labels: their order, their dates, and what looks wrong with them."""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...results.labels import NUMBER
from ...support import dates
from ...support.alerts import warn
from .columns import pyarrow
from .request import Request
from .vocabulary import Stored

# How many of a column's labels are looked at to tell whether they are times.
_SAMPLED_LABELS = 20
# A mode of times gets a warning to group them if its labels average fewer cells than this.
_CELLS_OF_A_PERIOD = 3
# It also gets that warning if it has more labels than this, which is about a decade's hours.
_MOST_PERIODS = 100_000
_INTERVAL = re.compile(rf"[(\[]({NUMBER.pattern}|-inf),({NUMBER.pattern}| ?inf)[)\]]")
_INVISIBLE = "\0\u200b\u200e\u200f\ufeff"


class Mode(NamedTuple):
    """A mode of the tensor.

    Attributes:
        rows: for each code, the position of its label, or −1 if its entries are left out.
        codes: for each of this process's batches, the code of each entry.
        date_order: the order of day, month and year, if the dates depend on one and reveal it.
    """

    name: str
    labels: list[str]
    rows: NDArray[np.int64]
    codes: list[Stored]
    date_order: str | None = None

    def batches(self) -> Iterator[NDArray[np.int64]]:
        """Yields for each batch the row of each entry."""
        return (self.rows[codes()] for codes in self.codes)


def cells_as_text(distinct: Any) -> list[str]:
    arrow = pyarrow()
    if distinct.type.equals(arrow.time64("ns")):
        try:
            distinct = distinct.cast(arrow.time64("us"))
        except arrow.ArrowInvalid:  # Python's times would drop the nanoseconds
            distinct = distinct.cast(arrow.large_string())
    cells: list[Any]
    if arrow.types.is_float32(distinct.type):
        # As a Python float, 0.1 in float32 would gain eight more digits.
        cells = [float(str(cell)) for cell in distinct.to_numpy(zero_copy_only=False)]
    else:
        cells = distinct.to_pylist()
    stamps = [cell for cell in cells if isinstance(cell, datetime.datetime)]
    if stamps and all(stamp.time() == datetime.time() for stamp in stamps):
        cells = [cell and cell.date() for cell in cells]
    return ["" if cell is None or cell != cell else str(cell) for cell in cells]


def sorted_labels(distinct: Any, decimal_commas: bool) -> tuple[NDArray[np.int64], list[str]]:
    texts = cells_as_text(distinct)
    labels = sorted(set(texts))
    numeric = {text: text.replace(",", ".") if decimal_commas else text for text in labels if text}
    if all(map(NUMBER.fullmatch, numeric.values())):
        labels.sort(key=lambda text: Decimal(numeric.get(text, "-Infinity")))
    elif all(map(_INTERVAL.fullmatch, numeric)):
        labels.sort(key=lambda text: float(text[1:].partition(",")[0] or "-inf"))
    rows = {label: row for row, label in enumerate(labels)}
    return np.array([rows[text] for text in texts], np.int64), labels


def _sample(labels: list[str]) -> list[str]:
    return [label for label in labels[:: len(labels) // _SAMPLED_LABELS + 1] if label]


def with_plain_dates(mode: Mode, place: str, request: Request) -> Mode:
    """Rewrites dates in ISO form if `date_order` is given. Else warns if they are ambiguous."""
    sample = _sample(mode.labels)
    if 2 * sum(map(dates.depends_on_order, sample)) <= len(sample):
        return mode
    date_order = request.date_order
    if date_order is None and mode.name in request.earlier_orders:
        return mode  # its labels stay as they are written, as the earlier ones did
    moments = list(map(dates.split_moment, mode.labels))
    days = [moment.day for moment in moments]
    first, *others = dates.best_readings(days, date_order)
    if date_order is None:
        if mixed := dates.sign_of_mixed_orders(days):
            warn(f"{place} {dates.mixed_orders(*mixed)}")
            return mode
        for text, ours, theirs in zip(
            mode.labels, first, others[0] if others else (), strict=False
        ):
            if ours and theirs and ours != theirs:
                warn(f"{place} gets no timeline, since it {dates.ambiguity(text, ours, theirs)}")
                break
        return mode._replace(date_order=dates.settled_order(days))
    texts = []
    for label, moment, period in zip(mode.labels, moments, first, strict=True):
        if period is None and dates.depends_on_order(label):
            raise ValueError(
                f"{place} has {label!r}, which is not a date in the order {date_order}"
            )
        time = f" {moment.time}" if moment.time else ""
        texts.append(label if period is None else f"{period.start}{time}")
    rows, labels = sorted_labels(pyarrow().array(texts), False)
    return Mode(mode.name, labels, rows[mode.rows], mode.codes)


def warn_of_labels(place: str, name: str, labels: list[str], cells: int) -> None:
    if twins := _look_alikes(labels):
        warn(
            f"{place} has {twins[0]!a} and {twins[1]!a}, which differ only in case, blanks, a "
            "full stop or their encoding; such labels were kept apart"
        )
    elif all(label.startswith(" ") for label in labels):
        warn(f"{place} has a blank before each label, as in {labels[0][:40]!r}; it was kept")
    scattered = len(labels) * _CELLS_OF_A_PERIOD > cells or len(labels) > _MOST_PERIODS
    if scattered and _are_moments(_sample(labels), len(labels)):
        warn(
            f"{place} holds times, and gets a row for each of its {len(labels):,} moments; to "
            f"group them, use {name}:hour, {name}:weekday or {name}:date as modes"
        )


def _look_alikes(labels: list[str]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for label in labels:
        plain = label if label.isascii() else unicodedata.normalize("NFKC", label)
        key = " ".join(plain.casefold().split()).strip(_INVISIBLE).removesuffix(".")
        if seen.setdefault(key, label) is not label:
            return seen[key], label
    return None


def _are_moments(sample: list[str], count: int) -> bool:
    if count < _SAMPLED_LABELS // 2 or not sample:
        return False
    if all(map(NUMBER.fullmatch, sample)):
        numbers = list(map(float, sample))
        gaps = (later - earlier for earlier, later in itertools.pairwise(numbers))
        # Numbers that lie close together are identifiers, even if they are as large as Unix times.
        return bool(dates.timestamp_unit(min(numbers), max(numbers))) and max(gaps) > count
    return all(dates.split_moment(label).time for label in sample)
