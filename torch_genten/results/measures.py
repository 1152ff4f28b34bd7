"""Numbers that describe tensors and models."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..kernels.precision import squared_norm
from ..support.arithmetic import as_divisor, largest_magnitude


def agreement(first: list[Tensor], second: list[Tensor]) -> float:
    """Returns the mean cosine between components, paired off with the most alike first."""
    pairs = zip(first, second, strict=True)
    cosines = torch.stack([normalize(a, dim=0).T @ normalize(b, dim=0) for a, b in pairs])
    alike, total = cosines.prod(0).abs().cpu(), 0.0
    for _ in range(len(alike)):
        row, column = divmod(int(alike.argmax()), len(alike))
        total += float(alike[row, column])
        alike[row] = alike[:, column] = -1
    return total / len(alike)


def stored_norm(values: Tensor) -> float:
    """Returns the norm of some values, scaled first so that their squares cannot overflow."""
    wide = values.double()
    peak = largest_magnitude(wide) or 1.0
    return peak * sum(float(squared_norm(part / peak)) for part in wide.split(1 << 20)) ** 0.5


def model_norm(weights: Tensor, factors: list[Tensor]) -> float:
    grams = torch.stack([factor.double().T @ factor.double() for factor in factors])
    return float((weights.double() @ grams.prod(0) @ weights.double()).clamp(min=0).sqrt())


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
        parts = wide * (torch.stack([factor.T @ factor for factor in columns]).prod(0) @ wide)
    return (parts / as_divisor(parts.sum())).to(weights.dtype).to(weights.device)
