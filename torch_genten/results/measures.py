"""Numbers that describe tensors and models."""

import statistics

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..kernels.precision import in_widest_dtype, squared_norm
from ..support.arithmetic import as_divisor, gram_product, largest_magnitude


def pair_off(first: list[Tensor], second: list[Tensor]) -> tuple[list[int], list[float]]:
    """Matches the components of two models greedily, the most alike pair first.

    Returns for each component of `first` its partner in `second`, and the cosine between the two.
    """
    pairs = zip(first, second, strict=True)
    cosines = torch.stack([normalize(a, dim=0).T @ normalize(b, dim=0) for a, b in pairs])
    alike = cosines.prod(0).abs().cpu()
    partners, found = [0] * len(alike), [0.0] * len(alike)
    for _ in range(len(alike)):
        row, column = divmod(int(alike.argmax()), len(alike))
        partners[row], found[row] = column, float(alike[row, column])
        alike[row] = alike[:, column] = -1
    return partners, found


def agreement(first: list[Tensor], second: list[Tensor]) -> float:
    """Returns the mean cosine between components that have been paired off."""
    return statistics.fmean(pair_off(first, second)[1])


def unit_columns(
    weights: Tensor, factors: list[Tensor], modes: list[int]
) -> tuple[Tensor, list[Tensor]]:
    """Moves the lengths of these modes' columns into the weights, and their signs into the last."""
    wide = in_widest_dtype(weights)
    unit = list(factors)
    for mode in modes:
        lengths = torch.linalg.vector_norm(factors[mode], dim=0, dtype=wide.dtype)
        wide = wide * lengths
        unit[mode] = factors[mode] / as_divisor(lengths.to(factors[mode].dtype))
    unit[modes[-1]] *= torch.where(wide < 0, -1, 1)
    return wide.abs().to(weights.dtype), unit


def stored_norm(values: Tensor) -> float:
    """Returns the norm of some values, scaled first so that their squares cannot overflow."""
    wide = values.double()
    peak = largest_magnitude(wide) or 1.0
    return peak * sum(float(squared_norm(part / peak)) for part in wide.split(1 << 20)) ** 0.5


def model_norm(weights: Tensor, factors: list[Tensor]) -> float:
    wide, *columns = map(in_widest_dtype, (weights, *factors))
    peak = largest_magnitude(wide) or 1.0
    gram = gram_product(columns)
    return peak * float(((wide / peak) @ gram @ (wide / peak)).clamp(min=0).sqrt())


def component_shares(weights: Tensor, factors: list[Tensor], *, of_sum: bool) -> Tensor:
    """Returns each component's part of the model's sum, or else of its sum of squares.

    A part of the squares is the component's inner product with the whole model, so that the parts
    add up even where components overlap.
    """
    wide, *columns = (tensor.detach().cpu().double() for tensor in (weights, *factors))
    wide = wide / (largest_magnitude(wide) or 1.0)
    if of_sum:
        parts = wide * torch.stack([factor.sum(0) for factor in columns]).prod(0)
    else:
        parts = wide * (gram_product(columns) @ wide)
    return (parts / as_divisor(parts.sum())).to(weights.dtype).to(weights.device)
