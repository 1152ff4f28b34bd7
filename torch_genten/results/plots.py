"""Draws models with matplotlib, without touching pyplot's windows or its backend."""

import contextlib
import datetime
import functools
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..support.extras import require
from .labels import Labels, heaviest, mode_names, printable, shortened
from .timelines import FEW_ROWS, Gaps, Timeline, timeline_of

_LABEL_CHARACTERS = 42
_MARKED_POINTS = 31
_MOST_RANK_TICKS = 16
# These are matplotlib's colours without its grey, which is kept for negative bars.
_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")

# The lower and the upper ends of the intervals of a factor, or of one of its columns.
Band = tuple[Tensor, Tensor]


def _figure(width: float, height: float) -> Any:
    figure = require("matplotlib.figure", "plotting").Figure((width, height), layout="constrained")
    # A notebook shows a bare figure only once pyplot has been imported.
    figure._repr_png_ = functools.partial(_as_png, figure)
    return figure


def _as_png(figure: Any) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def _font_families(texts: Iterable[str]) -> list[str]:
    """Lists matplotlib's font, and then installed ones that have the characters which it lacks."""
    fonts = require("matplotlib.font_manager", "plotting")
    default = fonts.get_font(fonts.findfont(fonts.FontProperties()))
    families = [default.family_name]
    lacking = {ord(c) for text in texts for c in text}.difference(default.get_charmap())
    for entry in fonts.fontManager.ttflist:
        is_plain = entry.style == "normal" and entry.weight == 400 and "Last" not in entry.name
        if lacking and is_plain:
            with contextlib.suppress(OSError, RuntimeError):  # a font that has gone, or is broken
                if found := lacking.intersection(fonts.get_font(entry.fname).get_charmap()):
                    families.append(entry.name)
                    lacking -= found
    return families


def _as_written(text: Any) -> None:
    """Keeps a user's text from being read as mathematics, or widening the layout."""
    text.set(parse_math=False, usetex=False, in_layout=False, clip_on=True, fontsize=8)


def _broken(
    places: list[Any], values: list[float], stretches: list[range]
) -> tuple[list[Any], list[float], list[int]]:
    """Returns the points of a line that breaks between stretches, and those that stand alone."""
    across: list[Any] = []
    heights: list[float] = []
    alone = []
    for stretch in stretches:
        if across:
            across.append(across[-1])
            heights.append(math.nan)
        alone += [len(across)] * (len(stretch) == 1)
        across += places[stretch.start : stretch.stop]
        heights += values[stretch.start : stretch.stop]
    return across, heights, alone


def _draw_line(
    axes: Any, column: Tensor, names: Sequence[Any], line: Timeline, gaps: Gaps, colour: str
) -> None:
    values = column[line.rows].tolist()
    places, heights, marked = _broken(line.places, values, line.stretches(gaps))
    every = None if len(line.rows) <= _MARKED_POINTS else marked
    marker = "." if every is None or every else None
    axes.plot(places, heights, color=colour, linewidth=1, marker=marker, markevery=every)
    if guesses := line.guesses(gaps):
        axes.plot(*_broken(line.places, values, guesses)[:2], ":", color="0.3", linewidth=1)
    axes.update_datalim([(axes.dataLim.x0, 0)])  # else a flat line would look like a wave
    if line.named:
        axes.set_xticks(line.places, [names[row].strip()[:3] for row in line.rows])
    elif isinstance(line.places[0], datetime.datetime):
        dates = require("matplotlib.dates", "plotting")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    elif all(float(place).is_integer() for place in line.places):
        axes.locator_params("x", integer=True, nbins=6)
        axes.ticklabel_format(axis="x", useOffset=False)
    if strays := line.strays(len(column)):
        top = heaviest(column[strays], [names[row] for row in strays], 2, 0)
        note = "; ".join(f"{shortened(label, 16)}: {value:.2f}" for label, value in top)
        _as_written(axes.text(0.02, 0.97, note, va="top", transform=axes.transAxes, color="0.3"))


def _draw_band(axes: Any, band: Band, line: Timeline, gaps: Gaps, colour: str) -> None:
    stretches = line.stretches(gaps)
    (places, low, _), (_, high, _) = (
        _broken(line.places, end[line.rows].tolist(), stretches) for end in band
    )
    axes.fill_between(places, low, high, color=colour, alpha=0.3, linewidth=0)


def _draw_whiskers(axes: Any, column: Tensor, band: Band, count: int) -> None:
    """Draws them under the first `count` bars, where they leave the labels free."""
    rows = column.abs().topk(min(FEW_ROWS, len(column))).indices[:count]
    low, high = (end[rows] * column[rows].sign() for end in band)
    axes.hlines([row + 0.42 for row in range(count)], low, high, color="0.1", linewidth=1.2)


def _draw_bars(axes: Any, column: Tensor, names: Sequence[Any], colour: str) -> None:
    top = heaviest(column, names, FEW_ROWS, 0.01)
    for row, (label, value) in enumerate(top):
        axes.barh(row, abs(value), color=colour if value >= 0 else "0.5", alpha=0.4)
        text = shortened(label, _LABEL_CHARACTERS) + " (−)" * (value < 0)
        _as_written(axes.text(0.015, row, text, va="center"))
    axes.set(xlim=(0, max(1, abs(top[0][1]))), ylim=(FEW_ROWS - 0.5, -0.5), yticks=[])


def _draw_progress(axes: Any, history: Sequence[Any]) -> None:
    measure = "loss" if history[-1].fit is None else "fit"
    values = [getattr(record, measure) for record in history]
    axes.plot(range(1, len(history) + 1), values, "k.-", markersize=3)
    axes.set(xlabel="iteration", ylabel=measure)
    axes.locator_params("x", integer=True)
    axes.tick_params(labelsize=8)


def plot_components(
    factors: Sequence[Tensor],
    shares: Sequence[float],
    history: Sequence[Any],
    labels: Labels | None,
    index_base: int,
    gaps: Sequence[Gaps],
    bands: Sequence[Band] | None,
) -> Any:
    """Draws the first components of a CP model: as many as there are `shares`."""
    rank, order, count, has_history = len(shares), len(factors), factors[0].shape[1], bool(history)
    figure = _figure(0.6 + 2.9 * order, 0.5 + 1.0 * rank + 1.5 * has_history)
    heights = [1] * rank + [1.2] * has_history
    grid = figure.add_gridspec(len(heights), order, height_ratios=heights)
    figure.supylabel("component: share", fontsize=9)
    if rank < count:
        figure.suptitle(f"The first {rank} of {count} components")
    for mode, name in enumerate(mode_names(labels, order)):
        factor = factors[mode].detach().cpu().double()
        names: Any = labels[name] if labels else range(index_base, index_base + len(factor))
        line = timeline_of(factor, names if labels else None, index_base)
        for r, column in enumerate(factor.T[:rank]):
            axes, colour = figure.add_subplot(grid[r, mode]), _COLOURS[r % len(_COLOURS)]
            if line is None:
                _draw_bars(axes, column, names, colour)
            else:
                _draw_line(axes, column, names, line, gaps[mode], colour)
            if bands:
                low, high = (end[:, r].cpu().double() for end in bands[mode])
                if line is None:
                    _draw_whiskers(axes, column, (low, high), len(axes.patches))
                else:
                    _draw_band(axes, (low, high), line, gaps[mode], colour)
            axes.tick_params(labelsize=7, labelbottom=r == rank - 1)
            if r == 0:
                axes.set_title(shortened(printable(name), _LABEL_CHARACTERS), parse_math=False)
            if mode == 0:
                axes.set_ylabel(f"{r + 1}: {shares[r]:.1%}", fontsize=9)
    if has_history:
        _draw_progress(figure.add_subplot(grid[-1, :]), history)
    texts = [text for axes in figure.axes for text in (axes.title, *axes.texts)]
    families = _font_families(text.get_text() for text in texts)
    for text in texts:
        text.set_fontfamily(families)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


class Curve(NamedTuple):
    """One measure of the fits at several ranks.

    Attributes:
        values: by rank, a number, or a list with one for each component.
        errors: by rank, the standard error of that number.
        limits: the ends of the axis, if they are fixed.
    """

    name: str
    values: Mapping[int, Any]
    errors: Mapping[int, float] | None = None
    limits: tuple[float, float] | None = None


def plot_ranks(ranks: Sequence[int], curves: Sequence[Curve], chosen: int | None) -> Any:
    figure = _figure(4 * len(curves), 3)
    for number, (name, values, errors, limits) in enumerate(curves, 1):
        axes = figure.add_subplot(1, len(curves), number)
        lists = {rank: v if isinstance(v, list) else [v] for rank, v in sorted(values.items())}
        bars = errors and [errors[rank] for rank in lists]
        axes.errorbar(list(lists), list(map(min, lists.values())), bars, fmt="o-", capsize=3)
        for rank, listed in lists.items():
            axes.plot([rank] * len(listed), listed, ".", color="C0", alpha=0.5)
        if chosen is not None:
            axes.axvline(chosen, color="0.5", linestyle=":", label=f"chosen: rank {chosen}")
        axes.set(xlabel="rank", ylabel=name, ylim=limits)
        axes.set_xticks(sorted(ranks)[:: len(ranks) // _MOST_RANK_TICKS + 1])
    if chosen is not None:
        figure.axes[0].legend(frameon=False)
    return figure
