"""Prices the model, and each layer at each rank, by the time that its operators should take."""

import collections
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..kinds import counterpart
from .batches import call, two_samples
from .budget import FAST_STEP, Price
from .copying import frozen
from .inference import fused_if_possible, rewritten
from .watching import watching
from .work import Work


def _blank(plain: nn.Module, rank: int) -> nn.Module:
    layer = counterpart(plain)._like(plain, rank)
    for parameter in layer.parameters():
        parameter.zero_()
    return fused_if_possible(layer)


class Prices:
    """What some batches cost a frozen model after `for_inference`, in the units of `Work.cost`.

    Attributes:
        total: the whole model's cost, with the parts that cannot be replaced.
    """

    @torch.no_grad()
    def __init__(self, model: nn.Module, names: Sequence[str], batches: Sequence[Any]) -> None:
        layers = {name: model.get_submodule(name) for name in names}
        fast = rewritten(frozen(model), two_samples(model, batches[0]))[0]
        self.total = sum(Work(functools.partial(call, fast, batch)).cost for batch in batches)
        self._prices: dict[str, Price] = collections.defaultdict(lambda: Price(0, 0, 0))
        # A layer's price depends only on the shape of its input.
        known: dict[tuple[str, torch.Size], Price] = {}

        def add(name: str, plain: Any, inputs: Tensor, output: Tensor) -> None:
            if (name, inputs.shape) not in known:
                known[name, inputs.shape] = _price_of_a_call(plain, inputs)
            self._prices[name] += known[name, inputs.shape]

        with watching(layers, add):
            for batch in batches:
                call(model, batch)

    def of(self, layers: Mapping[str, nn.Module]) -> Price:
        """Returns the price of a layer, or of a table and the layers that are tied to it."""
        return sum((self._prices[name] for name in layers), Price(0, 0, 0))


def _price_of_a_call(plain: Any, inputs: Tensor) -> Price:
    """Prices one call of a layer. A CP layer's cost is linear in its rank, so two ranks suffice."""
    layers = plain, _blank(plain, FAST_STEP), _blank(plain, 2 * FAST_STEP)
    whole, low, high = (Work(functools.partial(layer.forward, inputs)).cost for layer in layers)
    return Price(whole, 2 * low - high, (high - low) / FAST_STEP)
