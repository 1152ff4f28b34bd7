"""Spends a budget of parameters on the ranks that lower the error most."""

import heapq
import math
from typing import NamedTuple

from torch import Tensor

# Writing and reading one entry between the stages takes as long as this many multiply-adds.
_TRAFFIC_COST = 128
# A layer may always have this many times the parameters that equal ratios would give it.
_LEEWAY = 1.25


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

    def is_slower(self, rank: int) -> bool:
        """Says whether the layer would run slower at this rank than it does whole.

        That happens with few channels and a high rank, where the middle stage is the main cost.
        """
        _, outputs, inputs, taps = self.shape
        stride = self.stride or 1
        each = inputs * stride + outputs + taps + _TRAFFIC_COST * (stride + 1) / 2
        return self.stride is not None and rank * each > outputs * inputs * taps


def _climb(
    curves: list[Curve], ranks: list[int | None], ladders: list[list[int | None]], budget: float
) -> None:
    """Takes the best gain for each parameter, again and again. Each ladder lies above its rank.

    A step may pass over rungs, since leaving a layer whole can pay where its next rank would not.
    """
    spare = budget - sum(map(Curve.cost, curves, ranks))
    # What is left of each layer's error, at each rank.
    errors = [[*curve.gains.flip(0).cumsum(0).flip(0).tolist(), 0.0] for curve in curves]
    offers: list[tuple[float, int, int, int]] = []

    def error(k: int, rank: int | None) -> float:
        return errors[k][-1 if rank is None else min(rank, len(errors[k]) - 1)]

    def offer(k: int) -> None:
        steps = [
            ((error(k, then) - error(k, ranks[k])) / price, rung, k, price)
            for rung, then in enumerate(ladders[k])
            if (price := curves[k].cost(then) - curves[k].cost(ranks[k])) <= spare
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


def choose_ranks(curves: list[Curve], ratio: float) -> list[int | None]:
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

    _climb(curves, ranks, list(map(fast, curves, ladders)), budget)
    # What the fast ranks cannot use is spent on slower ones, so that the ratio is not overshot.
    rest: list[list[int | None]] = [
        [higher for higher in ladder if rank is not None and higher > rank]
        for rank, ladder in zip(ranks, ladders, strict=True)
    ]
    _climb(curves, ranks, rest, budget * 0.98)
    return ranks
