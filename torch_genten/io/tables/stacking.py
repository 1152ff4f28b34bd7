"""Makes one tensor of several tables, such as an instrument's matrix for each sample."""

import functools
import itertools
import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...results.labels import NUMBER
from ...support.alerts import warn
from .modes import Mode
from .vocabulary import Stored


def stacked_modes(name: str, places: Sequence[str], tables: Sequence[list[Mode]]) -> list[Mode]:
    """Returns a mode with a row for each table, and then the tables' own modes, joined."""
    codes: list[Stored] = [
        functools.partial(_all_alike, batch, number)
        for number, modes in enumerate(tables)
        for batch in modes[0].codes
    ]
    across = Mode(name, _sample_names(places), np.arange(len(places)), codes)
    return [across, *(_joined(places, modes) for modes in zip(*tables, strict=True))]


def _all_alike(like: Stored, code: int) -> NDArray[np.int32]:
    return np.full(len(like()), code, np.int32)


def _shifted(codes: Stored, offset: int) -> NDArray[np.int32]:
    return codes() + offset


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
    offsets = itertools.accumulate(map(len, parts), initial=0)
    codes: list[Stored] = [
        functools.partial(_shifted, batch, offset)
        for mode, offset in zip(modes, offsets, strict=False)
        for batch in mode.codes
    ]
    return modes[0]._replace(labels=labels, rows=np.concatenate(parts), codes=codes)
