"""Numbers a new table's labels as a model's."""

from typing import Any

import numpy as np

from ...results.labels import Calendar, Labels, list_names
from ...results.matching import match_labels
from ...support.alerts import warn
from ...support.process_group import ProcessGroup
from .modes import Mode


def align(modes: list[Mode], known: Labels, place: str, group: ProcessGroup) -> list[Mode]:
    """Renumbers the modes that `known` has. An entry whose label it lacks gets the row −1."""
    renumbered = {
        mode.name: np.array(match_labels(mode.name, known[mode.name], mode.labels, "drop"))
        for mode in modes
        if mode.name in known
    }
    strange = [name for name, rows in renumbered.items() if (rows < 0).all()]
    if len(strange) == 1 and len(known) == len(modes):
        theirs = next(mode.labels for mode in modes if mode.name == strange[0])
        warn(
            f"{place}: every label of {strange[0]!r} is new ({list_names(theirs, 3)}), so that "
            "mode was numbered afresh and its rows are no longer the model's. That suits fold_in, "
            "but at these indices predict would give the values of other labels. To ask by label, "
            "pass the table itself to model.predict"
        )
        del renumbered[strange[0]]
    elif strange:
        example = next(mode.labels[0] for mode in modes if mode.name == strange[-1])
        raise ValueError(
            f"{place}: labels[{strange[-1]!r}] has none of the table's, such as {example!r}"
        )
    return [
        _renumber(mode, renumbered[mode.name], known[mode.name], place, group)
        if mode.name in renumbered
        else mode
        for mode in modes
    ]


def _renumber(
    mode: Mode, new_rows: Any, labels: list[str], place: str, group: ProcessGroup
) -> Mode:
    if isinstance(labels, Calendar):  # the absent dates must be this table's, not the model's
        labels = Calendar(labels, sorted(set(labels).difference(mode.labels)))
    renumbered = Mode(mode.name, labels, new_rows[mode.rows], mode.codes)
    if lacking := [mode.labels[row] for row in np.flatnonzero(new_rows < 0)]:
        left_out = sum(group.gather(sum(int((rows < 0).sum()) for rows in renumbered.batches())))
        listed = list_names(lacking, 5)
        warn(
            f"{place}: labels[{mode.name!r}] lacks {len(lacking):,} of the table's ({listed}), so "
            f"{left_out:,} entries were left out, and the tensor no longer has an entry for each "
            "row of the table. If they are the new slices, pass "
            f"labels | {{{mode.name!r}: None}}"
        )
    return renumbered
