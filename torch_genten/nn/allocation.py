"""Chooses ranks: by an estimate of each layer's effect on the output, then by measuring it."""

import math
import statistics
from collections.abc import Sequence

from .budget import Curve, choose_ranks
from .candidates import Candidate
from .effects import Gauge
from .probing import Probe
from .progress import Bar

# An error below this share of a layer's square would be measured as rounding.
_MEASURABLE = 1e-6
# The most that a measurement counts for. It may well be infinite, if the output overflows.
_RUINOUS = 1e6


def _scaled(candidates: Sequence[Candidate], scales: Sequence[float]) -> list[Curve]:
    """Scales each layer's gains. One whose scale is unknown, and so 0, counts as a typical one."""
    totals = [float(candidate.curve.gains.sum()) or 1.0 for candidate in candidates]
    known = [scale * total for scale, total in zip(scales, totals, strict=True) if scale]
    typical = statistics.median(known or [1.0])
    return [
        candidate.curve._replace(gains=candidate.curve.gains * (scale or typical / total))
        for candidate, scale, total in zip(candidates, scales, totals, strict=True)
    ]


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
) -> list[int | None]:
    """Returns each layer's rank, or None for one that is best left whole."""
    estimates = [sum(map(probe.importance, c.layers)) if probe else 0.0 for c in candidates]
    ranks = choose_ranks(_scaled(candidates, estimates), ratio)
    if gauge is None or len(candidates) < 2:
        return ranks
    pairs = bar(list(zip(candidates, ranks, strict=True)), "measuring")
    scales = [_measured_scale(candidate, rank, gauge) for candidate, rank in pairs]
    return choose_ranks(_scaled(candidates, scales), ratio)
