"""How well a model explains slices that it has not seen."""

import math

import torch
from torch import Tensor

from ...kernels.precision import float64_device
from ...objective.losses import FLOOR
from ...support.arithmetic import gram_product, largest_magnitude
from ...tensors.coo import Coo, without


def slice_errors(
    weights: Tensor, factors: list[Tensor], x: Coo, mode: int, slice_cells: int, *, counts: bool
) -> dict[str, list[float]]:
    """Returns for each slice of `x` the model's error, and that of a model which knows nothing.

    Under least squares they are the norms of the residual and of the slice. For `counts` they are
    deviances, and knowing nothing is one rate for all of a slice's `slice_cells` cells.
    """
    place = float64_device(x.device)
    weights, values, *factors = (t.to(place).double() for t in (weights, x.values, *factors))
    x = Coo(x.indices.to(place), values, x.shape)
    factors = [factor.contiguous() for factor in factors]
    factors[mode] = factors[mode] * weights
    errors, baselines = (
        _deviances(x, factors, mode, slice_cells) if counts else _norms(x, factors, mode)
    )
    return {"errors": errors.tolist(), "baselines": baselines.tolist()}


def _by_slice(x: Coo, mode: int, terms: Tensor) -> Tensor:
    return terms.new_zeros(x.shape[mode]).index_add_(0, x.indices[mode], terms)


def _norms(x: Coo, factors: list[Tensor], mode: int) -> tuple[Tensor, Tensor]:
    scale = largest_magnitude(x.values) or 1.0
    values = x.values / scale
    rows = factors[mode].div_(scale)
    gram = gram_product(without(factors, mode))
    at_entries = _by_slice(x, mode, values * (values - 2 * x.model_values(factors)))
    squares = (at_entries + (rows @ gram * rows).sum(1)).clamp_(min=0)
    return scale * squares.sqrt(), scale * _by_slice(x, mode, values.square()).sqrt()


def _deviances(x: Coo, factors: list[Tensor], mode: int, slice_cells: int) -> tuple[Tensor, Tensor]:
    events = _by_slice(x, mode, x.values)
    sums = torch.stack([factor.sum(0) for factor in without(factors, mode)]).prod(0)
    perfect = _by_slice(x, mode, torch.xlogy(x.values, x.values))
    found = _by_slice(x, mode, x.values * (x.model_values(factors) + FLOOR).log())
    even = torch.xlogy(events, events) - events * math.log(slice_cells)
    errors = perfect - found + factors[mode] @ sums - events
    return 2 * errors.clamp_(min=0), 2 * (perfect - even).clamp_(min=0)
