"""Numbers that describe tensors and models."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..kernels.precision import squared_norm
from ..support.arithmetic import largest_magnitude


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


def upright_signs(factors: list[Tensor]) -> list[Tensor]:
    """Returns signs for the columns, so that all modes but the last lead with a positive entry."""
    signs = [1 - 2 * (f.amax(0) < -f.amin(0)).to(f.dtype) for f in factors[:-1]]
    return [*signs, torch.stack(signs).prod(0)]


def upright(factors: list[Tensor]) -> list[Tensor]:
    """Applies `upright_signs`, which leaves the model as it is."""
    return [f.detach() * sign for f, sign in zip(factors, upright_signs(factors), strict=True)]
