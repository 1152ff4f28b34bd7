"""Numbers a new table's labels as a model's, and remembers how each tensor was numbered."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ...results.labels import Labels, as_labels, list_names
from ...support.alerts import warn
from ...tensors import PreparedTensor
from .modes import Mode

# For each tensor that `from_table` made and that still lives, its labels. They serve to
# compare its rows with a model's.
LABELS_OF_TENSORS: Any = WeakIdKeyDictionary()


def labels_of_table(x: Any) -> Labels | None:
    """Returns the labels with which `from_table` made this very tensor, if it did."""
    return LABELS_OF_TENSORS.get(x) if isinstance(x, Tensor | PreparedTensor) else None


def given_labels(labels: Any, names: list[str]) -> Labels:
    """Checks the labels to number by, and leaves out the modes that have none."""
    if isinstance(labels, list | tuple) and len(labels) == len(names):
        labels = dict(zip(names, labels, strict=True))
    if not isinstance(labels, Mapping):
        raise TypeError(
            f"labels must map modes' names to labels, but it is {type(labels).__name__}"
        )
    if strangers := [name for name in map(str, labels) if name not in names]:
        raise ValueError(f"labels has the mode {strangers[0]!r}, but the table's are {names}")
    known = {str(name): as_labels(name, rows) for name, rows in labels.items() if rows is not None}
    for name, rows in known.items():
        if len(set(rows)) < len(rows):
            raise ValueError(f"labels[{name!r}] has a label twice")
    return known


def align(modes: list[Mode], known: Labels, place: str) -> list[Mode]:
    """Renumbers the modes that `known` has. An entry whose label it lacks gets the row −1."""
    renumbered = {}
    for mode in modes:
        if mode.name in known:
            rows = {label: row for row, label in enumerate(known[mode.name])}
            renumbered[mode.name] = np.array([rows.get(label, -1) for label in mode.labels])
    strange = [name for name, rows in renumbered.items() if (rows < 0).all()]
    if len(strange) == 1 and len(known) == len(modes):
        warn(f"{place}: every label of {strange[0]!r} is new, so that mode was numbered afresh")
        del renumbered[strange[0]]
    elif strange:
        example = next(mode.labels[0] for mode in modes if mode.name == strange[-1])
        raise ValueError(
            f"{place}: labels[{strange[-1]!r}] has none of the table's, such as {example!r}"
        )
    return [
        _renumber(mode, renumbered[mode.name], known[mode.name], place)
        if mode.name in renumbered
        else mode
        for mode in modes
    ]


def _renumber(mode: Mode, new_rows: Any, labels: list[str], place: str) -> Mode:
    rows = new_rows[mode.rows]
    if lacking := [mode.labels[row] for row in np.flatnonzero(new_rows < 0)]:
        listed = list_names(lacking, 5)
        warn(
            f"{place}: labels[{mode.name!r}] lacks {len(lacking):,} of the table's ({listed}), so "
            f"{(rows < 0).sum():,} entries were left out. If they are the new slices, pass "
            f"labels | {{{mode.name!r}: None}}"
        )
    return Mode(mode.name, labels, rows)
