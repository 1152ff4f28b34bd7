"""The geometry of a report's timelines, which the page draws in SVG."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...results.labels import printable, shortened
from ...results.timelines import Gaps, Timeline

# The area of the line, in the units of the page's view box.
WIDTH, HEIGHT = 280, 70
_CHARACTER_WIDTH = 6.5
# A tick's text is cut to this many characters.
_TICK_CHARACTERS = 16
# A text of at most this many characters is centred on its tick.
CENTRED_CHARACTERS = 4


class Line(NamedTuple):
    """One component along a mode.

    Attributes:
        stretches: for each unbroken part of the line, its points as SVG lists them.
        guesses: the same, for the parts that a penalty has filled in.
        zero: the height of the axis.
    """

    stretches: list[str]
    guesses: list[str]
    zero: float


class Axis:
    """Places a mode's rows from left to right.

    Attributes:
        ticks: the position and text of as many labels as there is room for.
    """

    def __init__(
        self, timeline: Timeline, gaps: Gaps, names: Sequence[Any], most_points: int
    ) -> None:
        first, last = timeline.places[0], timeline.places[-1]
        if not isinstance(first, datetime.datetime):  # halved, so that no difference overflows
            across = [(place / 2 - first / 2) / (last / 2 - first / 2) for place in timeline.places]
        else:
            across = [(place - first) / (last - first) for place in timeline.places]
        self._x = WIDTH * torch.tensor(across, dtype=torch.float64)
        self._rows, self._most_points = torch.tensor(timeline.rows), most_points
        self._parts = timeline.stretches(gaps), timeline.guesses(gaps)
        self.ticks = self._choose_ticks(names, 3 if timeline.named else _TICK_CHARACTERS)

    def _choose_ticks(self, names: Sequence[Any], length: int) -> list[tuple[float, str]]:
        ticks: list[tuple[float, str]] = []
        position = 0
        while position < len(self._x):
            name = printable(str(names[int(self._rows[position])]).strip())
            text = name[:length] if length < _TICK_CHARACTERS else shortened(name, length)
            x = round(float(self._x[position]), 1)
            # Short texts are centred on their tick, and long ones begin at it.
            if len(text) <= CENTRED_CHARACTERS or x + _CHARACTER_WIDTH * (len(text) - 2) <= WIDTH:
                ticks.append((x, text))
            room = _CHARACTER_WIDTH * (max(len(text), 2) + (length == _TICK_CHARACTERS) + 0.5)
            position = int(torch.searchsorted(self._x, self._x[position] + room))
        return ticks

    def line(self, column: Tensor) -> Line:
        values = column[self._rows]
        low, high = min(float(values.min()), 0.0), max(float(values.max()), 0.0)
        stretch = HEIGHT / ((high - low) or 1.0)
        heights = (high - values) * stretch

        def points(part: range) -> str:
            most = max(self._most_points * len(part) // len(values), 2)
            kept = part.start + _extremes(values[part.start : part.stop], most)
            # A point that stands alone is listed twice, so that it shows as a dot.
            kept = kept.repeat(2) if len(kept) == 1 else kept
            pairs = zip(self._x[kept].tolist(), heights[kept].tolist(), strict=True)
            return " ".join(f"{x:.1f},{y:.1f}" for x, y in pairs)

        stretches, guesses = (list(map(points, parts)) for parts in self._parts)
        return Line(stretches, guesses, round(high * stretch, 1))


def _extremes(values: Tensor, most: int) -> Tensor:
    """Thins a long line to the lowest and highest point of each stretch, to keep every peak."""
    if len(values) <= most:
        return torch.arange(len(values))
    stretches = torch.arange(len(values)).tensor_split(most // 2)
    ends = [part[pick(values[part])] for part in stretches for pick in (torch.argmin, torch.argmax)]
    return torch.stack(ends).unique()
