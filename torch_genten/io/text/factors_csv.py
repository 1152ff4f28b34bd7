"""A model's factors as one table, safe to open in a spreadsheet."""

import csv
import io
from typing import BinaryIO

from ...results import CPModel
from ...results.labels import NUMBER, Labels, mode_names

_ROWS_AT_ONCE = 1 << 14


def _inert(text: str) -> str:
    """Adds an apostrophe where a spreadsheet would run the cell as a formula."""
    risky = text.startswith(("\t", "\r", "\n", "'")) or text.lstrip().startswith(
        ("=", "+", "-", "@")
    )
    return f"'{text}" if risky and not NUMBER.fullmatch(text) else text


def write_factors(file: BinaryIO, model: CPModel, labels: Labels | None) -> None:
    # Without the byte-order mark, Excel takes UTF-8 for a legacy encoding.
    text = io.TextIOWrapper(file, "utf-8-sig", "backslashreplace", newline="")
    writer = csv.writer(text)
    writer.writerow(["mode", "label", *(f"component {r + 1}" for r in range(len(model.weights)))])
    writer.writerow(["(weights)", "", *model.weights.tolist()])
    for mode, name in enumerate(mode_names(labels, len(model.factors))):
        factor = model.factors[mode]
        names = map(_inert, labels[name]) if labels else map(str, model._row_names(mode))
        rows = (row for part in factor.split(_ROWS_AT_ONCE) for row in part.tolist())
        writer.writerows(
            [_inert(name), label, *row] for label, row in zip(names, rows, strict=True)
        )
    text.detach()
