"""Chooses ranks: by an estimate of each layer's effect on the output, then by measuring it."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from ...support.progress import Bar
from .budget import choose_ranks
from .candidates import Candidate
from .effects import Gauge
from .probing import Probe

# An error below this share of a layer's square would be measured as rounding.
_MEASURABLE = 1e-6
# The most that a measurement counts for. It may well be infinite, if the output overflows.
_RUINOUS = 1e6


class Allotment(NamedTuple):
    """A layer's part of the budget."""

    candidate: Candidate
    rank: int | None  # None for a layer that is best left whole
    scale: float  # the output's squared error for each unit of the layer's


def _allot(
    candidates: Sequence[Candidate], scales: Sequence[float], ratio: float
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
    return list(map(Allotment, candidates, choose_ranks(curves, ratio), scales))


def _measured_scale(candidate: Candidate, rank: int | None, gauge: Gauge) -> float:
    """Returns the output's squared error for each unit of the layer's, near this rank."""
    gains = candidate.curve.gains
    for trial in reversed(candidate.curve.ladder(1)):
        error = float(gains[trial:].sum())
        if trial <= (rank or math.inf) and error > _MEASURABLE * float(gains.sum()):
            return min(gauge.effect(candidate.draft(trial)), _RUINOUS) / error
    return 0.0


def allocate(
    candidates: Sequence[Candidate],
    ratio: float,
    probe: Probe | None,
    gauge: Gauge | None,
    bar: Bar,
) -> list[Allotment]:
    estimates = [sum(map(probe.importance, c.layers)) if probe else 0.0 for c in candidates]
    first = _allot(candidates, estimates, ratio)
    if gauge is None or len(candidates) < 2:
        return first
    scales = [_measured_scale(c, rank, gauge) for c, rank, _ in bar(first, "measuring")]
    return _allot(candidates, scales, ratio)
