"""Measures a model's slices while their entries are at hand, for the alarms of later updates."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..results import CPModel
from ..results.calendars import mostly_dates
from ..results.new_slices import Measures, Watch
from ..solvers.data import Data
from ..support.arithmetic import times_power_of_two
from ..tensors.coo import Coo
from ..tensors.incomplete import IncompleteTensor
from .comparison import Comparison, compare_with_own_data, gap_flags
from .slice_measures import ERROR, Parts, cell_totals, measure_slices, worst_of_each_slice

# A new slice is compared with at most this many of those before it.
REMEMBERED_SLICES = 200
# A tensor of up to this many entries stays with its model, so that the fit need not measure it.
_KEPT_ENTRIES = 1 << 18
# For each new slice, this many of the worst cells are kept, and of each mode's worst labels.
_SUSPECTS = 3
# The measures need no more digits than this, and files are smaller without the rest.
_DIGITS = 6


def watch_fitted_slices(model: CPModel, data: Data) -> Watch:
    """Records the last slices of each mode along which `update` may go on."""
    objective = model._objective
    can_be_updated = (
        objective.loss.name in ("gaussian", "poisson")
        and objective.unstored == "zero"
        and not (objective.is_weighted or objective.tied or "center" in (model.transform or ()))
    )
    tensor = data.tensor
    if not (can_be_updated and tensor.is_in_memory and tensor.group.size == 1):
        return Watch({})
    every_mode = list(range(len(tensor.shape)))
    if tensor.nnz <= _KEPT_ENTRIES:
        # A dense tensor shares the user's memory, which may change before it is measured.
        kept = data._replace(tensor=tensor.map_values(torch.clone))
        twin = model._with(model.weights, *model.factors)
        return Watch(functools.partial(_measure_last_slices, twin, kept, every_mode))
    # Measuring one mode can take half as long as a whole fit by least squares, so a large tensor
    # has only its likely modes of time measured. Beside a Poisson fit, the cost is small.
    dated = [m for m, rows in enumerate((model.labels or {}).values()) if mostly_dates(rows)]
    modes = dated or (every_mode if model._counts_events else [])
    return Watch(_measure_last_slices(model, data, modes))


def _measure_last_slices(model: CPModel, data: Data, modes: list[int]) -> dict[int, Measures]:
    measures = {}
    for mode in modes:
        first = max(model._shape[mode] - REMEMBERED_SLICES, 0)
        x = _entries_from(model, data, mode, first)
        factors = list(model.factors)
        factors[mode] = factors[mode][first:]
        last = model._with(model.weights, *factors)
        last._gaps = {m: rows for m, rows in model._gaps.items() if m != mode}
        rows = _as_lists(measure_slices(compare_with_own_data(last, x), x, mode)[0])
        if (flags := gap_flags(model).get(mode)) is not None:
            rows = [None if gap else row for row, gap in zip(rows, flags[first:], strict=True)]
        measures[mode] = rows
    return measures


def _entries_from(model: CPModel, data: Data, mode: int, first: int) -> Coo:
    """Lists the slices from `first` on, numbered from 0. Unknown cells get the model's values."""
    tensor = data.tensor
    parts = []
    for indices, values in tensor.batches():
        is_kept = (indices[mode] >= first) & (values != 0)
        batch = Coo(indices, values, tensor.shape)
        kept = batch if is_kept.all() else batch.select(is_kept.nonzero().squeeze(1))
        unscaled = times_power_of_two(kept.values.cpu().double(), data.exponent)
        parts.append((kept.indices.cpu(), unscaled))
    unknown = tensor.unknown if isinstance(tensor, IncompleteTensor) else data.missing
    if unknown is not None:
        cells = unknown[:, unknown[mode] >= first]
        parts.append((cells.cpu().long(), model._values_at(cells).detach().cpu().double()))
    none = torch.zeros(len(tensor.shape), 0, dtype=torch.int64, device="cpu")
    indices = torch.cat([none, *(indices for indices, _ in parts)], 1)
    values = torch.cat([none[0].double(), *(values for _, values in parts)])
    indices[mode] -= first
    shape = tuple(length - first * (m == mode) for m, length in enumerate(tensor.shape))
    return Coo(indices, values, shape)


def watch_new_slices(model: CPModel, x: Coo, mode: int, used_rows: Mapping[int, Tensor]) -> Watch:
    """Returns the record for after an update.

    Args:
        model: the old one, whose rows in `mode` have been fitted to the new slices `x`.
        used_rows: for the modes of which those two have only some rows, the rows' true numbers.
    """
    x = Coo(x.indices.cpu().long(), x.values.cpu().double(), x.shape)
    comparison = Comparison(model._objective, model.weights, model.factors, x)
    measures, totals = measure_slices(comparison, x, mode)
    before = model._watch.measures.get(mode, [])[-REMEMBERED_SLICES:]

    # A suspect is `[measure, cell, observed, expected]`, with None in the modes that it spans.
    suspects: list[list[Any]] = [[] for _ in measures]
    groups: list[tuple[int | None, Parts]] = [(None, cell_totals(comparison, x, mode))]
    for number, (other, parts) in enumerate([*groups, *totals.items()], ERROR):
        worst = worst_of_each_slice(parts, _SUSPECTS)
        for place, rows, *numbers, _ in zip(*(column.tolist() for column in worst), strict=True):
            own = dict(enumerate(rows)) if other is None else {other: rows}
            own.pop(mode, None)
            true = {m: int(used_rows[m][row]) if m in used_rows else row for m, row in own.items()}
            cell = [true.get(m) for m in range(len(x.shape))]
            observed, expected = map(rounded, numbers)
            suspects[place] += [[number, cell, observed, expected]] * (observed != expected)
    return Watch({mode: before + _as_lists(measures)}, suspects)


def rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}g}")


def _as_lists(measures: Tensor) -> Measures:
    return [list(map(rounded, row)) for row in measures.tolist()]
