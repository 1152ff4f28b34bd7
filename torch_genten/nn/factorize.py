"""CP of a layer's weight, seen as (groups, outputs, inputs, taps of the kernel)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..ops import checks
from ..solvers import cp_als
from ..solvers.least_squares import nonzero

# The ridge, as a share of the squared error that is left. It keeps components from growing large
# and cancelling each other, and vanishes where the weight really has so low a rank.
_RIDGE = 0.05
# ALS gets about this many multiply-adds for a layer, within these numbers of iterations.
_WORK, _MIN_ITERATIONS, _MAX_ITERATIONS = 2e9, 50, 300
# Calibration makes the result worth more iterations.
_MIN_CALIBRATED_ITERATIONS = 70
_STAGES = (0.2, 0.3, 0.5)


class Metric(NamedTuple):
    """Symmetric (groups, n, n) matrices by which errors count, for outputs, inputs and taps."""

    outputs: Tensor
    inputs: Tensor
    taps: Tensor


def current(layer: nn.Module, name: str) -> Tensor | None:
    """A parameter as the layer's next call would use it. Pruning updates its own copy only then."""
    if hasattr(layer, f"{name}_mask"):
        return getattr(layer, f"{name}_orig") * getattr(layer, f"{name}_mask")
    return getattr(layer, name)


def grouped_weight(layer: nn.Module, metric: Metric | None = None) -> Tensor:
    weight = current(layer, "weight")
    assert weight is not None
    checks.check_real("the layer's weight", weight.dtype)
    if not weight.isfinite().all():
        raise ValueError("the layer's weight holds NaN or infinity")
    weight = weight.detach().to(checks.working_dtype(weight.dtype))
    weight = weight.reshape(*weight.shape[:2], -1).unflatten(0, (getattr(layer, "groups", 1), -1))
    if metric is not None:
        weight = torch.einsum("gpo,goik->gpik", metric.outputs, weight)
        weight = torch.einsum("gji,gpik->gpjk", metric.inputs, weight) @ metric.taps[:, None]
    return weight


def _slices(weight: Tensor) -> tuple[Tensor, Tensor]:
    """An orthogonal basis of the taps, and the (…, taps, outputs, inputs) weight in that basis."""
    matrix = weight.flatten(-3, -2)
    basis = torch.linalg.eigh((matrix.mT @ matrix).double()).eigenvectors.to(weight.dtype)
    return basis, (matrix @ basis).mT.unflatten(-1, weight.shape[-3:-1])


def gains(weight: Tensor) -> Tensor:
    """An estimate of how far each further component lowers the squared error, falling.

    The SVDs of the slices together are an orthogonal CP. ALS does better than that.
    """
    squares = torch.linalg.svdvals(_slices(weight)[1]).double().square()
    return squares.flatten(1).sort(descending=True).values.sum(0)


def _orthogonal_cp(weight: Tensor, rank: int) -> tuple[Tensor, list[Tensor]]:
    """The heaviest terms of the slices' SVDs. For a matrix, no CP is better."""
    basis, slices = _slices(weight)
    left, values, right = torch.linalg.svd(slices, full_matrices=False)
    weights, places = values.flatten().topk(min(rank, values.numel()))
    tap, term = places // values.shape[1], places % values.shape[1]
    factors = [left[tap, :, term].T, right[tap, term].T, basis[:, tap]]
    spare = (0, rank - len(weights))
    return nn.functional.pad(weights, spare), [nn.functional.pad(f, spare) for f in factors]


def _decompose(weight: Tensor, rank: int, work: float, least_iterations: int) -> list[Tensor]:
    norm = float(weight.double().norm()) or 1.0
    weight = weight / norm
    weights, factors = _orthogonal_cp(weight, rank)
    error = 1 - float(weights.double().square().sum())
    if min(weight.shape) > 1 and rank < weight.shape[2] * min(weight.shape[:2]) and weights[0] > 0:
        # The orthogonal CP is a saddle point for ALS.
        generator = torch.Generator().manual_seed(0)
        noise = (torch.randn(f.shape, generator=generator, device="cpu").to(f) for f in factors)
        factors = [f + 0.3 * n / len(f) ** 0.5 for f, n in zip(factors, noise, strict=True)]
        cost = rank * (2 * weight.numel() + 4 * rank * (sum(weight.shape) + rank)) + 1e7
        iterations = min(max(work / cost, least_iterations), _MAX_ITERATIONS)
        for share in _STAGES:
            model = cp_als(
                weight,
                rank,
                init=(weights, factors),
                seed=0,
                max_iter=math.ceil(share * iterations),
                l2=_RIDGE * max(error, 1e-7) * rank ** (-2 / 3),
                progress=False,
            )
            (weights, factors), error = model, (1 - (model.fit or 0)) ** 2
    return [factors[0] * (weights * norm), *factors[1:]]


def factorize(layer: nn.Module, rank: int, metric: Metric | None = None) -> list[Tensor]:
    """Factors of shape (groups, n, rank) for outputs, inputs and taps, weights included."""
    with torch.autocast(next(layer.parameters()).device.type, enabled=False):
        weight = grouped_weight(layer, metric)
        least = _MIN_ITERATIONS if metric is None else _MIN_CALIBRATED_ITERATIONS
        groups = [_decompose(group, rank, _WORK / len(weight), least) for group in weight]
        factors = [torch.stack(mode) for mode in zip(*groups, strict=True)]
        if metric is None:
            return factors
        return [
            torch.linalg.solve(root, factor) for root, factor in zip(metric, factors, strict=True)
        ]


def balanced(factors: list[Tensor]) -> list[Tensor]:
    """With a component equally long in every stage, so that one learning rate suits them all."""
    lengths = torch.stack([factor.double().norm(dim=1, keepdim=True) for factor in factors])
    common = lengths.prod(0) ** (1 / len(factors))
    return [(f * (common / nonzero(n))).to(f.dtype) for f, n in zip(factors, lengths, strict=True)]
