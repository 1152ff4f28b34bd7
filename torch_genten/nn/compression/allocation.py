"""Chooses ranks: by an estimate of each layer's effect on the output, then by measuring it."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .budget import Curve
from .candidates import Candidate
from .effects import Gauge
from .probing import Probe

# A squared error below this share of the weight's squared norm is too small to measure.
_MEASURABLE = 1e-6
# The cap on a measured squared error of the output, which is infinite if the output overflows.
_RUINOUS = 1e6
# The largest factor by which a layer's estimated scale may correct its measured one.
_UNCERTAINTY = 2.0

ChooseRanks = Callable[[Sequence[Curve]], list[int | None]]


class Allotment(NamedTuple):
    """A layer's part of the budget."""

    candidate: Candidate
    rank: int | None  # None for a layer that is best left whole
    scale: float  # the output's squared error for each unit of the layer's


def _allot(
    candidates: Sequence[Candidate], scales: Sequence[float], choose_ranks: ChooseRanks
) -> list[Allotment]:
    """Chooses the ranks. A layer whose scale is unknown, and so 0, counts as a typical one."""
    totals = [float(candidate.curve.gains.sum()) or 1.0 for candidate in candidates]
    known = [scale * total for scale, total in zip(scales, totals, strict=True) if scale]
    typical = statistics.median(known or [1.0])
    scales = [scale or typical / total for scale, total in zip(scales, totals, strict=True)]
    curves = [
        candidate.curve._replace(gains=candidate.curve.gains * scale)
        for candidate, scale in zip(candidates, scales, strict=True)
    ]
    return list(map(Allotment, candidates, choose_ranks(curves), scales))


def _trial_rank(candidate: Candidate, rank: int | None) -> int | None:
    """Returns the highest rank up to this one at which the layer's error can be measured."""
    least = _MEASURABLE * candidate.draft_error(0)
    trials = (trial for trial in reversed(candidate.curve.ladder(1)) if trial <= (rank or math.inf))
    return next((trial for trial in trials if candidate.draft_error(trial) > least), None)


def _measured_scales(allotments: Sequence[Allotment], gauge: Gauge) -> list[float]:
    """Returns the output's squared error for each unit of each layer's, near its allotted rank."""
    trials = {c: trial for c, rank, _ in allotments if (trial := _trial_rank(c, rank))}
    effects = gauge.effects([candidate.draft(rank) for candidate, rank in trials.items()])
    scales = {
        candidate: min(effect, _RUINOUS) / candidate.draft_error(rank)
        for (candidate, rank), effect in zip(trials.items(), effects, strict=True)
    }
    return [scales.get(candidate, 0.0) for candidate, _, _ in allotments]


def _combined(estimates: Sequence[float], measured: Sequence[float]) -> list[float]:
    """Moves each measured scale halfway towards its estimate, but by no more than a set factor.

    Both are uncertain by about that factor, the measurement because it has few samples. Where they
    differ by far more, it is the estimate's assumptions that fail.
    """
    pairs = list(zip(estimates, measured, strict=True))
    unit = statistics.median(
        [scale / estimate for estimate, scale in pairs if scale and estimate] or [0]
    )
    return [
        scale * min(max(math.sqrt(unit * estimate / scale), 1 / _UNCERTAINTY), _UNCERTAINTY)
        if scale and estimate
        else scale
        for estimate, scale in pairs
    ]


def allocate(
    candidates: Sequence[Candidate],
    choose_ranks: ChooseRanks,
    probe: Probe | None,
    gauge: Gauge | None,
) -> list[Allotment]:
    estimates = [sum(map(probe.importance, c.layers)) if probe else 0.0 for c in candidates]
    first = _allot(candidates, estimates, choose_ranks)
    if gauge is None or len(candidates) < 2:
        return first
    # Discard the estimate for a table, since it covers only the tokens in the calibration.
    estimates = [0.0 if c.is_table else e for c, e in zip(candidates, estimates, strict=True)]
    return _allot(candidates, _combined(estimates, _measured_scales(first, gauge)), choose_ranks)
