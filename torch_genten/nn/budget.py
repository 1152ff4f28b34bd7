"""Spends a budget of parameters on the ranks that lower the error most."""

import heapq
import math
from typing import NamedTuple

import torch
from torch import Tensor


class Curve(NamedTuple):
    """A layer's parameters as it is and for each unit of rank, and what each unit gains."""

    parameters: int
    bias: int
    per_rank: int
    groups: int
    gains: Tensor

    def cost(self, rank: int) -> int:
        return self.bias + rank * self.per_rank

    def ladder(self, least: int) -> list[int]:
        """The ranks that shrink the layer. Convolutions run fastest on multiples of 8 channels."""
        highest = (self.parameters - self.bias - 1) // self.per_rank
        step = 8 // math.gcd(8, self.groups)
        small = [rank for rank in (1, 2, 4) if rank < step and (rank >= least or highest < step)]
        return [rank for rank in (*small, *range(step, highest + 1, step)) if rank <= highest]


def choose_ranks(curves: list[Curve], ratio: float) -> list[int]:
    total = sum(curve.parameters for curve in curves)
    for least in (8, 4, 2, 1):
        ladders = [curve.ladder(least) for curve in curves]
        cheapest = sum(curve.cost(ladder[0]) for curve, ladder in zip(curves, ladders, strict=True))
        if cheapest <= total / ratio:
            break
    else:
        raise ValueError(
            f"ratio is {ratio:g}, but rank 1 everywhere gives only {total / cheapest:.3g}"
        )

    rungs, spare = [0] * len(curves), total / ratio - cheapest
    offers: list[tuple[float, int, int, int]] = []

    def offer(k: int) -> None:
        if rungs[k] + 1 < len(ladders[k]):
            now, then = ladders[k][rungs[k] : rungs[k] + 2]
            price = curves[k].cost(then) - curves[k].cost(now)
            heapq.heappush(
                offers, (-float(curves[k].gains[now:then].sum()) / price, rungs[k], k, price)
            )

    for k in range(len(curves)):
        offer(k)
    while offers:
        _, _, k, price = heapq.heappop(offers)
        if price <= spare:
            rungs[k], spare = rungs[k] + 1, spare - price
            offer(k)
    return [ladder[rung] for ladder, rung in zip(ladders, rungs, strict=True)]


def relative(gains: Tensor) -> Tensor:
    return gains / gains.sum().clamp(min=torch.finfo(gains.dtype).tiny)
