"""The names of a tensor's modes, and the labels of their rows."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

Labels = dict[str, list[str]]
GivenLabels = Mapping[str, Iterable[Any]] | Sequence[Iterable[Any]]

NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?\s*", re.ASCII)


def mode_names(labels: Labels | None, order: int) -> list[str]:
    return list(labels or (f"mode {mode}" for mode in range(order)))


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
    result = {}
    for name, rows in labels.items():
        if isinstance(rows, str) or not isinstance(rows, Iterable):
            raise TypeError(f"labels[{name!r}] must be a list, but it is a {type(rows).__name__}")
        result[str(name)] = list(map(str, rows.tolist() if isinstance(rows, Tensor) else rows))
    if len(result) != len(shape):
        raise ValueError(f"labels names {len(result)} modes, but the tensor has {len(shape)}")
    for (name, rows), length in zip(result.items(), shape, strict=True):
        if len(rows) != length:
            raise ValueError(
                f"labels[{name!r}] has {len(rows):,} labels, but that mode has length {length:,}"
            )
    return result


def printable(text: str) -> str:
    """Escapes whatever would move a terminal's cursor or break a line."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    shown = (repr(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)
    return "".join(shown) or "(empty)"


def heaviest(
    column: Tensor, labels: Sequence[object], count: int, least_share: float
) -> list[tuple[str, float]]:
    """Lists the labels with the largest magnitudes in a factor's column, and their entries."""
    sizes, rows = column.abs().topk(min(count, len(column)))
    kept = rows[~(sizes < least_share * sizes[:1])].tolist()
    return [(printable(str(labels[row])), float(column[row])) for row in kept]
