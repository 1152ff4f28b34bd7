"""Draws models with matplotlib, without touching pyplot's windows or its backend."""

import datetime
import functools
import io
import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..support.checks import check_integer
from ..support.extras import require
from .labels import NUMBER, Labels, heaviest, mode_names, printable
from .measures import upright

_BARS = 5
_LABEL_CHARACTERS = 42
# More numbers than this are identifiers, unless neighbouring rows are alike.
_MAX_ORDERED_NUMBERS = 400


def _figure(width: float, height: float) -> Any:
    figure = require("matplotlib.figure", "plotting").Figure((width, height), layout="constrained")
    # A notebook shows a bare figure only once pyplot has been imported.
    figure._repr_png_ = functools.partial(_as_png, figure)
    return figure


def _as_png(figure: Any) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def _positions(factor: Tensor, labels: list[str] | None) -> Sequence[Any] | None:
    """Says where each row lies along an ordered mode, or None if the mode has no order."""
    centred = factor - factor.mean(0)
    smooth = (
        len(factor) > 2 * _BARS
        and (centred[1:] * centred[:-1]).sum() > 0.7 * centred.square().sum()
    )
    if labels is None:
        return range(len(factor)) if smooth else None
    if len(labels) <= _BARS:
        return None
    if all(map(NUMBER.fullmatch, labels)):
        numbers = list(map(float, labels))
        ordered = smooth or len(labels) <= _MAX_ORDERED_NUMBERS
        return numbers if ordered and all(map(math.isfinite, numbers)) else None
    try:
        texts = (label.strip().replace("/", "-") for label in labels)
        full = (text + "-01" * (len(text) == len("2000-01")) for text in texts)
        return [datetime.datetime.fromisoformat(text).replace(tzinfo=None) for text in full]
    except ValueError:
        return None


def _draw_line(axes: Any, positions: Sequence[Any], column: Tensor, colour: str) -> None:
    axes.plot(
        *zip(*sorted(zip(positions, column.tolist(), strict=True)), strict=True),
        color=colour,
        linewidth=1,
    )
    if isinstance(positions[0], datetime.datetime):
        dates = require("matplotlib.dates", "plotting")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))


def _draw_bars(axes: Any, column: Tensor, labels: list[str] | None, colour: str) -> None:
    top = heaviest(column, labels or range(len(column)), _BARS, 0.01)
    for row, (label, value) in enumerate(top):
        axes.barh(row, abs(value), color=colour if value >= 0 else "0.5", alpha=0.4)
        short = label if len(label) <= _LABEL_CHARACTERS else label[: _LABEL_CHARACTERS - 1] + "…"
        text = short + " (−)" * (value < 0)
        axes.text(
            0.015,
            row,
            text,
            va="center",
            fontsize=8,
            parse_math=False,
            clip_on=True,
            in_layout=False,
        )
    axes.set(xlim=(0, max(1, abs(top[0][1]))), ylim=(_BARS - 0.5, -0.5), yticks=[])


def plot_components(
    weights: Tensor,
    factors: list[Tensor],
    labels: Labels | None,
    history: Sequence[Any],
    components: int,
) -> Any:
    rank, order = min(check_integer("components", components, 1), len(weights)), len(factors)
    figure = _figure(0.6 + 2.9 * order, 0.5 + 1.0 * rank + 1.5 * bool(history))
    grid = figure.add_gridspec(
        rank + bool(history), order, height_ratios=[1] * rank + [1.2] * bool(history)
    )
    figure.supylabel("component: weight", fontsize=9)
    if rank < len(weights):
        figure.suptitle(f"The first {rank} of {len(weights)} components")
    for mode, (name, given) in enumerate(
        zip(mode_names(labels, order), upright(factors), strict=True)
    ):
        factor, rows = given.cpu().double(), labels[name] if labels else None
        positions = _positions(factor, rows)
        for r, column in enumerate(factor.T[:rank]):
            axes, colour = (
                figure.add_subplot(grid[r, mode]),
                f"C{(0, 1, 2, 3, 4, 5, 6, 8, 9)[r % 9]}",
            )
            if positions is None:
                _draw_bars(axes, column, rows, colour)
            else:
                _draw_line(axes, positions, column, colour)
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=7, labelbottom=r == rank - 1)
            if r == 0:
                axes.set_title(printable(name), parse_math=False)
            if mode == 0:
                axes.set_ylabel(f"{r + 1}: {float(weights[r]):.3g}", fontsize=9)
    if history:
        measure = "loss" if history[-1].fit is None else "fit"
        axes = figure.add_subplot(grid[-1, :])
        axes.plot(
            range(1, len(history) + 1), [getattr(r, measure) for r in history], "k.-", markersize=3
        )
        axes.set(xlabel="iteration", ylabel=measure)
        axes.locator_params("x", integer=True)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def plot_ranks(ranks: Sequence[int], columns: dict[str, list[float]]) -> Any:
    figure = _figure(4 * len(columns), 3)
    for number, (name, values) in enumerate(columns.items(), 1):
        axes = figure.add_subplot(1, len(columns), number)
        axes.plot(ranks, values, "o-")
        axes.set(xlabel="rank", ylabel=name, xticks=ranks)
        if name == "agreement":
            axes.set_ylim(0, 1.05)
    return figure
