"""Writes an experiment's tables as Markdown, and draws them."""

import itertools
import os
import platform
import re
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from torch_genten.kernels import describe_kernels
from torch_genten.support.extras import require

from .cases import Settings
from .timing import Sample

Curve = list[tuple[float, float]]
Cells = Mapping[str, Sample | str]


@dataclass
class Table:
    """A cell is a sample, or the reason that there is none. `ratios` are further columns.

    With `curves`, those are drawn in place of the cells: for each row and side, the (seconds, fit)
    points of each run. Each row may also have `levels`, which are fits to draw across its panel.
    With `trade_offs`, those are drawn: for each side, its points in the units of the two `axes`.
    """

    title: str
    unit: str
    rows: dict[str, Cells] = field(default_factory=dict)
    ratios: Mapping[str, Callable[[dict[str, float]], float | None]] = field(default_factory=dict)
    heading: str = "tensor, rank"
    lines: bool = False
    logarithmic: bool = True
    curves: dict[str, Mapping[str, list[Curve]]] = field(default_factory=dict)
    levels: dict[str, Mapping[str, float]] = field(default_factory=dict)
    trade_offs: dict[str, Curve] = field(default_factory=dict)
    axes: tuple[str, str] = ("", "")

    @property
    def sides(self) -> list[str]:
        return _all_sides(self.rows)


def lead(medians: dict[str, float]) -> float | None:
    """Returns the best of the other sides over the first, which is ours, or None if it is alone."""
    ours, *others = medians.values()
    return min(others) / ours if others else None


def _escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == 0 else f"{value:#.3g}"


def _cell(cell: Sample | str) -> str:
    if isinstance(cell, str):
        return _escape(cell)
    spread = (max(cell.values) - min(cell.values)) / 2 / cell.median if cell.median else 0
    text = f"{'≥ ' * cell.at_least}{_number(cell.median)}"
    return f"{text} ±{spread:.0%}" if len(cell.values) > 1 else text


def markdown(table: Table) -> str:
    header = [table.heading, *table.sides, *table.ratios]
    lines = [header, ["---"] * len(header)]
    columns: list[list[float]] = [[] for _ in table.ratios]
    for label, cells in table.rows.items():
        medians = {side: cell.median for side, cell in cells.items() if isinstance(cell, Sample)}
        lines.append([_escape(label), *(_cell(cells.get(side, "")) for side in table.sides)])
        for column, formula in zip(columns, table.ratios.values(), strict=True):
            ratio = formula(medians)
            lines[-1].append("" if ratio is None else f"{ratio:.2f}")
            column.extend([ratio] if ratio else [])
    if any(len(column) > 1 for column in columns):
        means = [f"{statistics.geometric_mean(c):.2f}" if c else "" for c in columns]
        lines.append(["geometric mean", *[""] * len(table.sides), *means])
    rows = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return f"**{table.title}** ({table.unit})\n\n{rows}"


def _draw(axes: Any, table: Table) -> None:
    sides = [
        s for s in table.sides if any(isinstance(c.get(s), Sample) for c in table.rows.values())
    ]
    for number, side in enumerate(sides):
        points = [
            (row, label, cell)
            for row, (label, cells) in enumerate(table.rows.items())
            if isinstance(cell := cells.get(side), Sample)
            and (cell.median > 0 or not table.logarithmic)
        ]
        medians = [cell.median for *_, cell in points]
        errors = [
            [cell.median - min(cell.values) for *_, cell in points],
            [max(cell.values) - cell.median for *_, cell in points],
        ]
        if table.lines:
            places = [int(label) for _, label, _ in points]
            axes.errorbar(places, medians, yerr=errors, label=side, marker=".", elinewidth=0.6)
        else:
            heights = [row + 0.6 * ((number + 0.5) / len(sides) - 0.5) for row, *_ in points]
            axes.errorbar(medians, heights, xerr=errors, label=side, fmt="o", markersize=5)
    scale = "log" if table.logarithmic else "linear"
    if table.lines:
        axes.set(xlabel=table.heading, ylabel=table.unit, yscale=scale)
    else:
        axes.set(xlabel=table.unit, xscale=scale, ylim=(len(table.rows) - 0.5, -0.5))
        axes.set_yticks(range(len(table.rows)), table.rows, parse_math=False)
        for row in range(0, len(table.rows), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    measured = axes.yaxis if table.lines else axes.xaxis
    if table.logarithmic:
        low, high = measured.get_view_interval()
        # Over many decades, more labels would run into each other.
        measured.get_major_locator().set_params(subs=(1,) if high > 1e4 * low else (1, 2, 5))
    measured.set_major_formatter("{x:g}")
    measured.set_minor_formatter("")
    measured.grid(color="0.85")
    axes.set_title(table.title, parse_math=False)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_curves(path: Path, table: Table) -> None:
    columns = min(4, len(table.curves))
    rows = -(-len(table.curves) // columns)
    figure = _figure(path, 3.1 * max(columns, 2), 2.7 * rows + 0.5)
    grid = figure.subplots(rows, columns, squeeze=False)
    colours = {side: f"C{k}" for k, side in enumerate(_all_sides(table.curves))}
    lines = {}
    panels = list(grid.T.flat)
    for unused in panels[len(table.curves) :]:
        unused.set_visible(False)
    for axes, (label, sides) in zip(panels, table.curves.items(), strict=False):
        for side, curves in sides.items():
            for curve in curves:
                (lines[side],) = axes.plot(
                    *zip(*curve, strict=True),
                    color=colours[side],
                    linewidth=1.2,
                    marker="o",
                    markersize=4,
                    markevery=[-1],
                )
        levels = table.levels.get(label, {})
        for (name, fit), style in zip(levels.items(), itertools.cycle([":", "--"])):
            lines[name] = axes.axhline(fit, color="0.3", linestyle=style, linewidth=1)
        ends = [curve[-1][1] for curves in sides.values() for curve in curves]
        ends += levels.values()
        axes.set(
            xscale="log", xlabel="seconds", ylabel="fit", ylim=(0.8 * min(ends), 1.03 * max(ends))
        )
        axes.xaxis.get_major_locator().set_params(subs=(1, 3))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.grid(color="0.9")
        axes.set_title(label, parse_math=False)
    figure.legend(
        lines.values(), lines, loc="outside upper center", ncols=len(lines), frameon=False
    )
    figure.savefig(path, dpi=90)


def _draw_trade_offs(path: Path, table: Table) -> None:
    figure = _figure(path, 8, 4.2)
    axes = figure.subplots()
    for side, points in table.trade_offs.items():
        style = "o-" if len(points) > 1 else "D"
        axes.plot(*zip(*sorted(points), strict=True), style, label=side, clip_on=False)
    axes.set(xlabel=table.axes[0], ylabel=table.axes[1], xlim=(0, None), ylim=(0, 100))
    axes.grid(color="0.9")
    axes.set_title(table.title, parse_math=False, pad=10)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path, dpi=90)


def _all_sides(rows: Mapping[str, Mapping[str, object]]) -> list[str]:
    return list(dict.fromkeys(side for sides in rows.values() for side in sides))


def _figure(path: Path, width: float, height: float) -> Any:
    figures = require("matplotlib.figure", f"the plot {path.name}")
    return figures.Figure(figsize=(width, height), layout="constrained")


def _machine(settings: Settings) -> str:
    if settings.device.type == "cuda":
        return torch.cuda.get_device_name(settings.device)
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"


def write(name: str, tables: list[Table], settings: Settings, folder: Path) -> str:
    """Writes NAME.md and NAME.png, and returns the text."""
    text = "\n".join(map(markdown, tables)) + (
        f"\nMedians of {settings.repeats} ± half their range, on {_machine(settings)}. "
        f"torch {torch.__version__}; {describe_kernels()}. "
        f"Workload seed {settings.seed}, scale {settings.scale:g}.\n"
    )
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    picture = folder / f"{name}.png"
    if tables[0].curves:
        _draw_curves(picture, tables[0])
        return text
    if tables[0].trade_offs:
        _draw_trade_offs(picture, tables[0])
        return text
    heights = [3.8 if table.lines else max(2.2, 1.1 + 0.4 * len(table.rows)) for table in tables]
    figure = _figure(picture, 9, sum(heights))
    grid = figure.subplots(len(tables), squeeze=False, height_ratios=heights)
    for (axes,), table in zip(grid, tables, strict=True):
        _draw(axes, table)
    figure.savefig(picture, dpi=90)
    return text
