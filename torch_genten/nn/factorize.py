"""CP of a layer's weight, seen as (groups, outputs, inputs, taps of the kernel)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..kernels.matmul_precision import full_precision
from ..solvers.als.solver import Als
from ..solvers.run.data import take_data
from ..solvers.run.starts import Start
from ..support import checks
from ..support.arithmetic import as_divisor
from ..tensors.dense import DenseTensor

# The ridge, as a share of the squared error that is left. It keeps components from growing large
# and cancelling each other, and vanishes where the weight really has so low a rank.
_RIDGE = 0.05
# Where ALS crawls, overshooting each step makes one iteration worth three or four.
_OVERSHOOT = 0.8
# It crawls while an iteration removes less than this share of the squared error.
_CRAWLING = 0.25
# It ends below this share, scaled down by how far it has beaten its start: a weight with real CP
# structure often has a plateau before a far better fit. Calibration is worth more iterations.
_TOLERANCE, _CALIBRATED_TOLERANCE = 0.025, 0.005
_MIN_ITERATIONS, _MAX_ITERATIONS = 15, 100
# A squared error below this is not known in float32.
_ROUNDING = 1e-7


class Metric(NamedTuple):
    """Symmetric (groups, n, n) matrices by which errors count, for outputs, inputs and taps."""

    outputs: Tensor
    inputs: Tensor
    taps: Tensor


def current(layer: nn.Module, name: str) -> Tensor | None:
    """Returns a parameter as the layer's next call would use it, which pruning may change."""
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
    """Returns an orthogonal basis of the taps, and the (…, taps, outputs, inputs) weight in it."""
    matrix = weight.flatten(-3, -2)
    basis = torch.linalg.eigh((matrix.mT @ matrix).double()).eigenvectors.to(weight.dtype)
    return basis, (matrix @ basis).mT.unflatten(-1, weight.shape[-3:-1])


def gains(weight: Tensor) -> Tensor:
    """Estimates how far each further component lowers the squared error, the largest first.

    The SVDs of the slices together are an orthogonal CP. ALS does better than that.
    """
    squares = torch.linalg.svdvals(_slices(weight)[1]).double().square()
    return squares.flatten(1).sort(descending=True).values.sum(0)


def _orthogonal_cp(weight: Tensor, rank: int) -> tuple[Tensor, list[Tensor]]:
    """Takes the heaviest terms of the slices' SVDs. For a matrix, no CP is better."""
    basis, slices = _slices(weight)
    left, values, right = torch.linalg.svd(slices, full_matrices=False)
    weights, places = values.flatten().topk(min(rank, values.numel()))
    tap, term = places // values.shape[1], places % values.shape[1]
    factors = [left[tap, :, term].T, right[tap, term].T, basis[:, tap]]
    spare = (0, rank - len(weights))
    return nn.functional.pad(weights, spare), [nn.functional.pad(f, spare) for f in factors]


def _refine(
    weight: Tensor, start: Start, error: float, tolerance: float
) -> tuple[Tensor, list[Tensor]]:
    """Runs ALS on a weight of norm 1, from a start whose squared error is about `error`."""
    rank, first = start.factors[0].shape[1], max(error, _ROUNDING)
    als = Als(take_data(DenseTensor.of(weight), rank), start, 0.0, [], [])
    for iteration in range(1, _MAX_ITERATIONS + 1):
        als.penalty.l2 = _RIDGE * max(error, _ROUNDING) * rank ** (-2 / 3)
        before, error = error, (1 - (als.step(iteration).fit or 0)) ** 2
        gain = before - error
        if iteration >= _MIN_ITERATIONS and gain <= tolerance * before * (error / first) ** 2:
            break
        als.overshoot = _OVERSHOOT if gain < _CRAWLING * before else 0.0
    # The last step ends at each mode's minimum.
    als.overshoot = 0.0
    als.step(iteration + 1)
    return als.snapshot()


def _decompose(weight: Tensor, rank: int, tolerance: float) -> list[Tensor]:
    norm = float(weight.double().norm()) or 1.0
    weight = weight / norm
    weights, factors = _orthogonal_cp(weight, rank)
    error = 1 - float(weights.double().square().sum())
    if min(weight.shape) > 1 and rank < weight.shape[2] * min(weight.shape[:2]) and weights[0] > 0:
        # The orthogonal CP is a saddle point for ALS.
        generator = torch.Generator().manual_seed(0)
        noise = (torch.randn(f.shape, generator=generator, device="cpu").to(f) for f in factors)
        factors = [f + 0.3 * n / len(f) ** 0.5 for f, n in zip(factors, noise, strict=True)]
        weights, factors = _refine(weight, Start(weights, factors), error, tolerance)
    return [factors[0] * (weights * norm), *factors[1:]]


def factorize(layer: nn.Module, rank: int, metric: Metric | None = None) -> list[Tensor]:
    """Returns factors of shape (groups, n, rank) for outputs, inputs and taps, weights included."""
    with full_precision(next(layer.parameters()).device):
        weight = grouped_weight(layer, metric)
        tolerance = _TOLERANCE if metric is None else _CALIBRATED_TOLERANCE
        groups = [_decompose(group, rank, tolerance) for group in weight]
        factors = [torch.stack(mode) for mode in zip(*groups, strict=True)]
        if metric is None:
            return factors
        return [
            torch.linalg.solve(root, factor) for root, factor in zip(metric, factors, strict=True)
        ]


def balanced(factors: list[Tensor]) -> list[Tensor]:
    """Makes a component equally long in every stage, so that one learning rate suits them all."""
    lengths = torch.stack([factor.double().norm(dim=1, keepdim=True) for factor in factors])
    common = lengths.prod(0) ** (1 / len(factors))
    return [
        (f * (common / as_divisor(n))).to(f.dtype) for f, n in zip(factors, lengths, strict=True)
    ]
