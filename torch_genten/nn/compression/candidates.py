"""A layer that may be replaced, with its decomposition at every rank."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..factorize import (
    Metric,
    affordable_iterations,
    expected_gains,
    factorize,
    in_metric,
    orthogonal_terms,
)
from ..kinds import counterpart
from ..layers import CPLayer
from ..table import tied_to
from ..weights import current, grouped_shape, grouped_weight, is_linear
from .budget import Curve


def costs(layers: dict[str, nn.Module]) -> Curve:
    """Returns the curve, still without gains, of a layer or of a table and those tied to it."""
    first, *tied = layers.values()
    shape, biases = grouped_shape(first), (current(layer, "bias") for layer in layers.values())
    stride = math.prod(getattr(first, "stride", ())) if hasattr(first, "kernel_size") else None
    bias = sum(len(bias) for bias in biases if bias is not None)
    return Curve(shape, bias, stride, shape[1] * sum(map(is_linear, tied)), torch.empty(0))


def with_tied_layers(first: CPLayer, layers: dict[str, nn.Module]) -> dict[str, CPLayer]:
    """Names `first` as the first of `layers`, and makes the counterparts of those tied to it."""
    (name, _), *tied = layers.items()
    return {name: first} | {other: tied_to(first, plain) for other, plain in tied}


class Candidate:
    """A layer, or a table and the layers that are tied to it.

    Attributes:
        name, layer: the first of `layers`.
        curve: the layer's size at each rank, and its gains, which are squared errors in `metric`.
    """

    def __init__(self, layers: dict[str, nn.Module], metric: Metric | None) -> None:
        self.layers, self._metric = layers, metric
        self.name, self.layer = next(iter(layers.items()))
        self.is_table = isinstance(self.layer, nn.Embedding)
        curve = costs(layers)
        weight = grouped_weight(self.layer)
        self._draft_gains, self._terms = orthogonal_terms(weight, curve.ladder(1)[-1], metric)
        self.curve = curve._replace(gains=expected_gains(weight, metric, self._draft_gains).cpu())

    @torch.no_grad()
    def error_of(self, new: CPLayer) -> float:
        """Returns the squared error of a replacement, in the metric."""
        difference = grouped_weight(new) - grouped_weight(self.layer)
        return float(in_metric(difference, self._metric).square().sum())

    def draft_error(self, rank: int) -> float:
        return float(self._draft_gains[rank:].sum())

    def draft(self, rank: int) -> dict[str, CPLayer]:
        """Makes the layers from the SVDs' terms, without ALS. For a matrix this is optimal."""
        return self._layers_from([factor[..., :rank] for factor in self._terms])

    def decomposed(self, rank: int, effort: int) -> dict[str, CPLayer]:
        """Makes the final layers. `effort` multiplies the iterations that a large one gets."""
        if self.curve.shape[3] == 1:
            return self.draft(rank)
        weight = grouped_weight(self.layer)
        iterations = affordable_iterations(weight, rank, effort)
        return self._layers_from(factorize(weight, rank, self._metric, iterations))

    @torch.no_grad()
    def _layers_from(self, factors: list[Tensor]) -> dict[str, CPLayer]:
        plain: Any = self.layer
        new = counterpart(plain)._like(plain, factors[0].shape[-1])
        new._set_factors(factors)
        new._copy_bias(plain)
        padding = getattr(plain, "padding_idx", None)
        if padding is not None and not plain.weight[padding].any():
            new.reduce.weight[padding] = 0  # a zero padding row must stay exactly zero
        return with_tied_layers(new, self.layers)
