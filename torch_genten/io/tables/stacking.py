"""Makes one tensor of several tables, such as an instrument's matrix for each sample."""

import os
from collections.abc import Sequence

import numpy as np

from ...results.labels import NUMBER
from ...support.alerts import warn
from .modes import Mode


def stacked_modes(name: str, places: Sequence[str], tables: Sequence[list[Mode]]) -> list[Mode]:
    """Returns a mode with a row for each table, and then the tables' own modes, joined."""
    counts = [len(modes[0].rows) for modes in tables]
    across = Mode(name, _sample_names(places), np.arange(len(places)).repeat(counts))
    return [across, *(_joined(places, modes) for modes in zip(*tables, strict=True))]


def _sample_names(places: Sequence[str]) -> list[str]:
    """Labels each table by its file's name, or by its whole path if the names do not differ."""
    if len(set(places)) < len(places):
        raise ValueError("a file is named twice")
    stems = [os.path.splitext(os.path.basename(p).removesuffix(".gz"))[0] for p in places]
    return stems if len(set(stems)) == len(stems) else list(places)


def _joined(places: Sequence[str], modes: Sequence[Mode]) -> Mode:
    labels = list(dict.fromkeys(label for mode in modes for label in mode.labels))
    for place, mode in zip(places, modes, strict=True):
        if len(mode.labels) < len(labels):
            own = set(mode.labels)
            absent = next(label for label in labels if label not in own)
            warn(
                f"{place} lacks {absent!r} in {modes[0].name!r}, which another file has; such "
                "cells count as zeros, but for completion"
            )
            if all(map(NUMBER.fullmatch, labels)):
                labels.sort(key=float)
            break
    rows = {label: row for row, label in enumerate(labels)}
    parts = [np.array([rows[label] for label in mode.labels])[mode.rows] for mode in modes]
    return modes[0]._replace(labels=labels, rows=np.concatenate(parts))
