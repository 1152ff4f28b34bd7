"""The names of a tensor's modes, and the labels of their rows."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.checks import check_choice, check_integer, check_mode

Labels = dict[str, list[str]]
GivenLabels = Mapping[str, Iterable[Any]] | Sequence[Iterable[Any]]

NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?\s*", re.ASCII)


class TransformedLabels(dict[str, list[str]]):
    """Labels that carry to the model a record of how their tensor was made from a table.

    Pickles name this class, so it must keep its place and its arguments.

    Attributes:
        transform: how the values were changed, if they were.
        reading: the time zone and the order of dates, where the labels depend on those.
    """

    def __init__(
        self,
        labels: Mapping[str, Any],
        transform: dict[str, Any] | None,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(labels)
        self.transform = transform
        self.reading = dict(reading or {})

    def __reduce__(self) -> tuple[Any, ...]:
        return TransformedLabels, (dict(self), self.transform, self.reading)

    def __or__(self, other: Any) -> Any:
        return TransformedLabels({**self, **other}, self.transform, self.reading)

    def copy(self) -> "TransformedLabels":
        return TransformedLabels(self, self.transform, self.reading)


class Calendar(list[str]):
    """The labels of a mode that `calendar=True` has filled in. Pickles name this class too.

    Attributes:
        absent: the labels that the table did not have. Their slices are unknown while they are
            empty.
    """

    def __init__(self, labels: Iterable[str], absent: Iterable[str]) -> None:
        super().__init__(labels)
        self.absent = list(absent)

    def __reduce__(self) -> tuple[Any, ...]:
        return Calendar, (list(self), self.absent)


# They only store what they are given, so `torch.load` may call them under `weights_only`.
torch.serialization.add_safe_globals([TransformedLabels, Calendar])


def absent_labels(labels: Mapping[str, Any] | None) -> dict[str, list[str]]:
    """Returns the dates that the table lacked, by the name of each mode that has any."""
    modes = (labels or {}).items()
    return {name: rows.absent for name, rows in modes if isinstance(rows, Calendar) and rows.absent}


def with_calendars(labels: Labels, absent: Mapping[str, Iterable[str]]) -> Labels:
    """Marks the absent dates again, on labels that were stored as plain lists."""
    return labels | {name: Calendar(labels[name], map(str, gaps)) for name, gaps in absent.items()}


def transform_of(labels: object) -> dict[str, Any] | None:
    return labels.transform if isinstance(labels, TransformedLabels) else None


def with_transform(labels: Labels, transform: dict[str, Any] | None) -> Labels:
    return labels if transform is None else TransformedLabels(labels, transform)


def reading_of_labels(labels: object) -> dict[str, Any]:
    return labels.reading if isinstance(labels, TransformedLabels) else {}


def with_reading(labels: Labels, reading: Mapping[str, Any]) -> Labels:
    return TransformedLabels(labels, transform_of(labels), reading) if reading else labels


def labels_of_table(x: Any) -> Labels | None:
    """Returns the labels with which `from_table` made this tensor, if it did."""
    if not getattr(x, "_table_labels", None):
        return None
    labels, transform, *absent = x._table_labels
    return with_transform(with_calendars(labels, *absent) if absent else labels, transform)


def as_labels(name: object, rows: Any) -> list[str]:
    """Copies one mode's labels as text."""
    if isinstance(rows, str) or not isinstance(rows, Iterable):
        raise TypeError(f"labels[{name!r}] must be a list, but it is a {type(rows).__name__}")
    if isinstance(rows, Calendar):
        return Calendar(map(str, rows), rows.absent)
    return list(map(str, rows.tolist() if isinstance(rows, Tensor) else rows))


def numbered_labels(shape: Sequence[int], index_base: int) -> Labels:
    """Labels each row by its number."""
    numbers = (list(map(str, range(index_base, index_base + length))) for length in shape)
    return dict(zip(mode_names(None, len(shape)), numbers, strict=True))


def mode_names(labels: Labels | None, order: int) -> list[str]:
    return list(labels or (f"mode {mode}" for mode in range(order)))


def find_mode(mode: int | str, labels: Labels | None, order: int, name: str = "mode") -> int:
    """Returns the number, counted from 0, of a mode that is given by its number or its name."""
    if isinstance(mode, str):
        names = mode_names(labels, order)
        check_choice(name, mode, names)
        return names.index(mode)
    return check_mode(check_integer(name, mode), order, name)


def check_labels(labels: GivenLabels | None, shape: Sequence[int]) -> Labels | None:
    """Copies labels into the standard form. Those that are not text become text."""
    if labels is None:
        return None
    if not isinstance(labels, Mapping | list | tuple):
        raise TypeError(
            "labels must map each mode's name to its labels, or list them mode by mode, "
            f"but it is a {type(labels).__name__}"
        )
    if not isinstance(labels, Mapping):
        labels = dict(zip(mode_names(None, len(labels)), labels, strict=True))
    result = {str(name): as_labels(name, rows) for name, rows in labels.items()}
    if len(result) != len(shape):
        raise ValueError(f"labels names {len(result)} modes, but the tensor has {len(shape)}")
    for (name, rows), length in zip(result.items(), shape, strict=True):
        if len(rows) != length:
            raise ValueError(
                f"labels[{name!r}] has {len(rows):,} labels, but that mode has length {length:,}"
            )
    return with_reading(with_transform(result, transform_of(labels)), reading_of_labels(labels))


def printable(text: str) -> str:
    """Escapes whatever would move a terminal's cursor or break a line."""
    if text.isprintable():
        return text or "(empty)"
    return "".join(repr(c)[1:-1] if _is_hidden(c) else c for c in text)


def _is_hidden(character: str) -> bool:
    # Persian, the scripts of India and emoji are spelled with the two joiners.
    joins = character in "\u200c\u200d"
    return unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp") and not joins


def list_names(names: Sequence[str], most: int = 30) -> str:
    """Quotes the first few names, for a message."""
    listed = ", ".join(repr(name[:40]) for name in names[:most])
    return listed + ", …" * (len(names) > most) or "none"


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def heaviest(
    column: Tensor, labels: Sequence[object], count: int, least_share: float
) -> list[tuple[str, float]]:
    """Lists the labels with the largest magnitudes in a factor's column, and their entries."""
    sizes, rows = column.abs().topk(min(count, len(column)))
    kept = rows[~(sizes < least_share * sizes[:1])].tolist()
    return [(printable(str(labels[row])), float(column[row])) for row in kept]
