"""From the measures of an update's slices to their p-values and their culprits."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..results import CPModel
from ..results.labels import Labels, mode_names
from ..results.new_slices import Measures, NewSlices
from ..support.alerts import warn
from .calibration import LEAST_SLICES, calibrate
from .slice_measures import ERROR, FIRST_LABEL, VOLUME
from .trends import Vector, robust_slope
from .watching import rounded

# The measures are compared by their logarithms. However regular the past has been, their standard
# deviations are taken to be at least these, so that a change of a few percent is no alarm.
_LEAST_VOLUME_SPREAD = 0.06
_LEAST_ERROR_SPREAD = 0.1
_LEAST_LABEL_SPREAD = 0.15
# Under least squares, anything below this share of the mean volume may be rounding.
_ROUNDING = 1e-3
# A label whose total has less chance than this is clearly wrong.
_CLEAR_CHANCE = 1e-3


class Evidence(NamedTuple):
    """All that the alarms of an update follow from.

    Attributes:
        measures: those of the slices before, and then of the new ones.
        suspects: as in `Watch`.
        index_base: the number of the first row, where there are no labels.
    """

    measures: Measures
    suspects: list[Any]
    counts_events: bool
    labels: Labels | None
    index_base: int


class Alarms(NamedTuple):
    p_values: Tensor
    culprits: list[list[dict[str, Any]]]


def new_slices(model: CPModel) -> NewSlices:
    assert model._stream is not None
    report = NewSlices._of(model._stream, model._counts_events)
    measures = model._watch.measures.get(model._stream.mode, [])
    suspects = model._watch.suspects
    if len(suspects) != len(report.errors):  # an earlier release made this update
        return report
    if model._counts_events:
        errors = _as_matrix(measures[-len(suspects) :])[:, ERROR]
        report = report._replace(errors=torch.from_numpy(errors))
    evidence = Evidence(measures, suspects, model._counts_events, model.labels, model._index_base)
    report._evidence = tuple(evidence)  # a pickle of the report then names no class of this file
    return report


def alarms(stored: tuple[Any, ...] | None, count: int) -> Alarms:
    """Takes the `Evidence`, if there is any, for `count` new slices."""
    if stored is None:
        found = Alarms(
            torch.full((count,), np.nan, dtype=torch.float64, device="cpu"), [[]] * count
        )
    else:
        found = _alarms(Evidence(*stored), count)
    if unjudged := int(found.p_values.isnan().sum()):
        warn(
            f"{unjudged:,} of the {count:,} new slices have NaN for a p-value, since the model has "
            f"measured fewer than {LEAST_SLICES} slices before them. Each update measures its own"
        )
    return found


def _as_matrix(measures: Measures) -> NDArray[np.float64]:
    width = max(len(row or ()) for row in measures)
    return np.array([row or [np.nan] * width for row in measures])


def _alarms(evidence: Evidence, count: int) -> Alarms:
    measures = _as_matrix(evidence.measures)
    volumes = measures[:, VOLUME]
    # This keeps the logarithm of an empty slice finite.
    offset = 1.0 if evidence.counts_events else _ROUNDING * np.nanmean(volumes) or 1.0
    log_volumes = np.log(volumes + offset)
    calibration = calibrate(log_volumes, count)
    expected = calibration.expected
    # A count of n varies by 1 / √n of itself, even if the past happens not to have.
    least = np.maximum(_LEAST_VOLUME_SPREAD, np.exp(-expected / 2) * evidence.counts_events)
    chances = [2 * calibration.upper_tail(np.abs(log_volumes[-count:] - expected), least)]
    for column in range(ERROR, measures.shape[1]):
        floor = _ROUNDING if evidence.counts_events else offset
        series = np.log(measures[:, column] + floor)
        series[volumes == 0] = np.nan  # an empty slice has no pattern
        least_spread = _LEAST_ERROR_SPREAD if column == ERROR else _LEAST_LABEL_SPREAD
        chances.append(_chance_of_a_rise(series, log_volumes, count, least_spread))

    by_measure = np.nan_to_num(np.stack(chances, 1), nan=1.0)
    # Šidák's correction allows for having taken the most unusual of several measures.
    with np.errstate(divide="ignore"):
        p_values = -np.expm1(len(chances) * np.log1p(-by_measure.min(1)))
    p_values[np.isnan(expected)] = np.nan
    usual = map(rounded, (np.exp(expected) - offset).clip(0))
    slices = zip(evidence.suspects, by_measure, volumes[-count:], usual, strict=True)
    return Alarms(torch.from_numpy(p_values), [_culprits(evidence, *each) for each in slices])


def _chance_of_a_rise(series: Vector, log_volumes: Vector, count: int, least: float) -> Vector:
    """Errors may grow with the volume, so that trend is learned from the past and taken out."""
    past = np.flatnonzero(np.isfinite(series[:-count]))
    slope = min(max(robust_slope(log_volumes[past], series[past]), 0), 1)
    series = series - slope * log_volumes
    calibration = calibrate(series, count)
    # By chance a norm is nearly normal, but real errors vary by factors. Its root suits both.
    rises = 2 * np.expm1((series[-count:] - calibration.expected) / 2)
    return calibration.upper_tail(rises, least)


def _culprits(
    evidence: Evidence, suspects: list[Any], chances: Vector, volume: float, usual: float
) -> list[dict[str, Any]]:
    """Lists a slice's suspects, those of its most unusual measure first."""
    chances = chances.copy()
    if (of_labels := chances[FIRST_LABEL:].min()) < _CLEAR_CHANCE:
        # A label that is clearly wrong says more than its cells do.
        chances[ERROR] = max(chances[ERROR], 2 * of_labels)
    found = []
    whole: list[Any] = [VOLUME, [], volume, usual]
    for measure, cell, observed, expected in [whole, *suspects]:
        names = mode_names(evidence.labels, len(cell))
        labels = {
            name: evidence.labels[name][row] if evidence.labels else row + evidence.index_base
            for name, row in zip(names, cell, strict=False)
            if row is not None
        }
        kind = {VOLUME: "volume", ERROR: "cell"}.get(measure, "label")
        culprit: dict[str, Any] = {"kind": kind, "labels": labels}
        culprit |= {"observed": float(observed), "expected": float(expected)}
        found.append((chances[measure], culprit))
    return [culprit for _, culprit in sorted(found, key=lambda pair: pair[0])]
