"""Gathers what a report shows, and fills in its template."""

import base64
import hashlib
import importlib.resources
from collections.abc import Sequence
from typing import Any

import jinja2

from ... import __version__
from ...analysis.comparison import Comparison
from ...analysis.frames import LEAST_SHARE, shown_factors
from ...analysis.residuals import worst_slices
from ...analysis.worst_entries import worst_entries
from ...io.atomic import replacing
from ...results import CPModel
from ...results.labels import heaviest, mode_names, printable
from ...results.timelines import timeline_of
from ..components import what_is_shared
from . import charts
from .search import as_script_data, search_index, shown

# How many of a component's heaviest labels are listed, for a mode without a line.
_LABELS_OF_A_MODE = 8
# How many are listed for a mode that is drawn as a line.
_PEAKS_OF_A_LINE = 3
_WORST_ENTRIES = 15
_WORST_SLICES = 5
# The lines are thinned so that all of them together have about this many points at most.
_POINTS_OF_A_PAGE = 60_000
# No line is thinned to fewer points than this.
_LEAST_POINTS = 32


def write_report(
    path: str,
    model: CPModel,
    comparison: Comparison,
    *,
    title: str,
    summary: Sequence[str],
    warnings: Sequence[str],
    hints: Sequence[str],
) -> None:
    names = [shown(name) for name in mode_names(model.labels, len(model.factors))]
    script, index = _source("search.js"), search_index(model)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(_source("page.html")).render(
        title=shown(title),
        summary=map(printable, summary),
        warnings=list(map(printable, warnings)),
        hints=hints,
        modes=names,
        components=_components(model, names),
        whole=what_is_shared(model),
        counts_events=model._counts_events,
        chart=charts,
        partly_indexed=[mode for mode in index if len(mode["rows"]) < mode["length"]],
        index=as_script_data(index),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=_source("style.css"),
        version=__version__,
        **_misfits(model, comparison),
    )
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        file.write(page)


def _source(name: str) -> str:
    return (importlib.resources.files(__package__) / name).read_text(encoding="utf-8")


def _components(model: CPModel, names: list[str]) -> list[dict[str, Any]]:
    rank, order = len(model.weights), len(names)
    points = min(max(_POINTS_OF_A_PAGE // (rank * order), _LEAST_POINTS), 2 * charts.WIDTH)
    components: list[dict[str, Any]] = [
        {"weight": weight, "share": share, "panels": []}
        for weight, share in zip(model.weights.tolist(), model.shares.tolist(), strict=True)
    ]
    factors, form = shown_factors(model)
    for mode, name in enumerate(names):
        factor = factors[mode].cpu().double()
        rows = model._row_names(mode)
        timeline = timeline_of(factor, rows if model.labels else None, model._index_base)
        axis = timeline and charts.Axis(timeline, model._gaps_of(mode), rows, points)
        count = _PEAKS_OF_A_LINE if axis else _LABELS_OF_A_MODE
        for component, column in zip(components, factor.T, strict=True):
            top = [
                (shown(label), entry, format(entry, form))
                for label, entry in heaviest(column, rows, count, LEAST_SHARE)
            ]
            line = {"line": axis.line(column), "ticks": axis.ticks} if axis else {"line": None}
            component["panels"].append({"name": name, "heaviest": top, **line})
    return components


def _misfits(model: CPModel, comparison: Comparison) -> dict[str, Any]:
    entries = worst_entries(comparison, _WORST_ENTRIES)
    sums = comparison.slice_sums(range(len(model.factors))).values()
    slices = [worst_slices(of_mode, model._objective, _WORST_SLICES) for of_mode in sums]
    rows = [model._row_names(mode) for mode in range(len(model.factors))]
    return {
        "entries": [
            ([shown(names[row]) for names, row in zip(rows, entry.cell, strict=True)], entry)
            for entry in entries
        ],
        "slices": [
            [(shown(names[each.row]), each) for each in worst]
            for names, worst in zip(rows, slices, strict=True)
        ],
        "zeros_left_out": comparison.has_zeros and not comparison.sums_zeros,
    }
