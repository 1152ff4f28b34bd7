"""Spends a budget of parameters or of time on the ranks that lower the error most."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

# Writing and reading one entry between the stages takes as long as this many multiply-adds.
_TRAFFIC_COST = 128
# A rank that slows a layer down is still allowed if the layer then has at most this many times the
# parameters that it would get if all layers shrank by the same ratio.
_LEEWAY = 1.25
# For `speedup`, a layer's components are a multiple of this, to fill the widest SIMD vectors.
FAST_STEP = 16
# For `speedup`, a CP layer must take less than this share of the plain layer's time.
_MOST_TIME = 0.9


@dataclass(frozen=True)
class Price:
    """What a layer costs whole, and in CP form: a fixed part, and one for each component."""

    whole: float
    fixed: float
    each: float

    def at(self, rank: int | None) -> float:
        return self.whole if rank is None else self.fixed + rank * self.each

    def __add__(self, other: "Price") -> "Price":
        return Price(self.whole + other.whole, self.fixed + other.fixed, self.each + other.each)


class Curve(NamedTuple):
    """A layer, and by how much each further component lowers its error."""

    shape: tuple[int, ...]  # groups, outputs, inputs, taps
    bias: int
    stride: int | None  # over all axes; None for a linear layer
    copied: int  # further parameters for each component, which tied layers hold
    gains: Tensor

    def cost(self, rank: int | None) -> int:
        """Counts the parameters at this rank. A rank of None stands for the layer as it is."""
        groups, outputs, inputs, taps = self.shape
        if rank is None:
            return self.bias + math.prod(self.shape)
        each = groups * (outputs + inputs + taps * (self.stride is not None)) + self.copied
        return self.bias + rank * each

    def ladder(self, least: int) -> list[int]:
        """Lists the ranks that shrink the layer: mostly multiples of 8, which convolve fastest."""
        highest = (self.cost(None) - self.bias - 1) // (self.cost(1) - self.bias)
        step = 8 // math.gcd(8, self.shape[0])
        small = [rank for rank in (1, 2, 4) if rank < step and (rank >= least or highest < step)]
        return [rank for rank in (*small, *range(step, highest + 1, step)) if rank <= highest]

    def size(self) -> Price:
        return Price(self.cost(None), self.bias, self.cost(1) - self.bias)

    def fast_ladder(self, time: Price) -> list[int]:
        """Lists the ranks at which the layer is smaller, does less work, and takes less time."""
        groups, outputs, inputs, taps = self.shape
        step = FAST_STEP // math.gcd(FAST_STEP, groups)
        work = inputs * (self.stride or 1) + outputs + taps * (self.stride is not None)
        return [
            rank
            for rank in self.ladder(step)
            if rank % step == 0
            and rank * work < outputs * inputs * taps
            and time.at(rank) < _MOST_TIME * time.whole
        ]

    def is_slower(self, rank: int) -> bool:
        """Says whether the layer would run slower at this rank than it does whole.

        That happens with few channels and a high rank, where the middle stage is the main cost.
        """
        _, outputs, inputs, taps = self.shape
        stride = self.stride or 1
        each = inputs * stride + outputs + taps + _TRAFFIC_COST * (stride + 1) / 2
        return self.stride is not None and rank * each > outputs * inputs * taps


def _climb(
    curves: Sequence[Curve],
    prices: Sequence[Price],
    ranks: list[int | None],
    ladders: list[list[int | None]],
    budget: float,
) -> None:
    """Raises `ranks` in place, greedily by gain for each unit of price, within the budget.

    A layer's ladder lists the ranks above its current one that it may take. A step may skip some of
    them, since leaving a layer whole can pay where its next rank would not.
    """
    spare = budget - sum(map(Price.at, prices, ranks))
    # What is left of each layer's error, at each rank.
    errors = [[*curve.gains.flip(0).cumsum(0).flip(0).tolist(), 0.0] for curve in curves]
    offers: list[tuple[float, int, int, float]] = []

    def error(k: int, rank: int | None) -> float:
        return errors[k][-1 if rank is None else min(rank, len(errors[k]) - 1)]

    def offer(k: int) -> None:
        steps = [
            ((error(k, then) - error(k, ranks[k])) / price, rung, k, price)
            for rung, then in enumerate(ladders[k])
            if (price := prices[k].at(then) - prices[k].at(ranks[k])) <= spare
        ]
        if steps:
            heapq.heappush(offers, min(steps))

    for k in range(len(curves)):
        offer(k)
    while offers:
        _, rung, k, price = heapq.heappop(offers)
        if price <= spare:
            ranks[k], ladders[k], spare = ladders[k][rung], ladders[k][rung + 1 :], spare - price
        offer(k)


def ranks_for_ratio(curves: Sequence[Curve], ratio: float) -> list[int | None]:
    """Chooses each layer's rank so as to reach `ratio`, or None where it is best left whole."""
    total = sum(curve.cost(None) for curve in curves)
    budget = total / ratio
    for least in (8, 4, 2, 1):
        ladders = [curve.ladder(least) for curve in curves]
        ranks: list[int | None] = [ladder[0] for ladder in ladders]
        if (cheapest := sum(map(Curve.cost, curves, ranks))) <= budget:
            break
    else:
        raise ValueError(
            f"ratio is {ratio:g}, but rank 1 everywhere gives only {total / cheapest:.3g}"
        )

    def fast(curve: Curve, ladder: list[int]) -> list[int | None]:
        fair = _LEEWAY * curve.cost(None) / ratio
        above = ladder[1:]
        allowed = [rank for rank in above if curve.cost(rank) <= fair or not curve.is_slower(rank)]
        return [*allowed, None]

    sizes = [curve.size() for curve in curves]
    _climb(curves, sizes, ranks, list(map(fast, curves, ladders)), budget)
    # What the fast ranks cannot use is spent on slower ones, so that the ratio is not overshot.
    rest: list[list[int | None]] = [
        [higher for higher in ladder if rank is not None and higher > rank]
        for rank, ladder in zip(ranks, ladders, strict=True)
    ]
    _climb(curves, sizes, ranks, rest, budget * 0.98)
    return ranks


def time_budget(
    curves: Sequence[Curve], times: Sequence[Price], total: float, speedup: float
) -> float:
    """Returns the time that these layers may take, if the model is to reach `speedup`.

    It does not use the curves' gains, so an impossible goal is refused before the model is probed.
    """
    untouched = total - sum(time.whole for time in times)
    lowest = (
        time.at(curve.fast_ladder(time)[0]) for curve, time in zip(curves, times, strict=True)
    )
    possible = total / (untouched + sum(lowest))
    if speedup > possible:
        raise ValueError(
            f"speedup is {speedup:g}, but at most {math.floor(100 * possible) / 100:g} is possible "
            f"for these batches, with the lowest rank everywhere. {untouched / total:.0%} of the "
            "time goes to parts of the model that are not chosen, or that CP would not speed up."
        )
    return total / speedup - untouched


def ranks_for_time(
    curves: Sequence[Curve], times: Sequence[Price], budget: float
) -> list[int | None]:
    """Chooses each layer's rank within `budget`, or None where it is best left whole."""
    ladders = list(map(Curve.fast_ladder, curves, times))
    ranks: list[int | None] = [ladder[0] for ladder in ladders]
    _climb(curves, times, ranks, [[*ladder[1:], None] for ladder in ladders], budget)
    return ranks
