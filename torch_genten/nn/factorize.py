"""CP of a layer's weight, seen as (groups, outputs, inputs, taps of the kernel)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..kernels.matmul_precision import full_precision
from ..objective import Objective
from ..solvers.als.solver import Als
from ..solvers.data import take_data
from ..solvers.driver.loop import Attempt
from ..solvers.starts.initial import Start
from ..support.arithmetic import as_divisor
from ..tensors.dense import DenseTensor

# The ridge, as a share of the squared error that is left. It keeps components from growing large
# and cancelling each other, and vanishes where the weight really has so low a rank.
_RIDGE = 0.05
# Where ALS is slow, lengthening each step by this share makes one iteration worth three or four.
_OVERSHOOT = 0.8
# ALS counts as slow while an iteration removes less than this share of the squared error.
_CRAWLING = 0.25
# ALS stops when an iteration removes less than this share of the squared error. The share shrinks
# as the error falls below the start's, since a weight with real CP structure often has a plateau
# before a far better fit.
_TOLERANCE = 0.025
# The tolerance with calibration, where further iterations are worth more.
_CALIBRATED_TOLERANCE = 0.005
# The tolerance does not stop ALS before this many iterations.
_MIN_ITERATIONS = 15
_MAX_ITERATIONS = 100
# In a whole network, a weight's iterations are limited so that their MTTKRPs in one mode take about
# this many multiply-adds in all.
_AFFORDABLE_WORK = 1.2e10
# That limit always allows this many iterations.
_FEWEST_AFFORDED = 8
# One component of ALS lowers the error as much as this many terms of the slices' SVDs. The figure
# is 1.3 to 1.55 in most layers of ResNets.
_WORTH_OF_ALS = 1.4
# A relative squared error below this is lost in the rounding of float32.
_ROUNDING = 1e-7


class Metric(NamedTuple):
    """A weighted norm for errors in a weight: multiply each mode by its field, then take the norm.

    Each field is an upper triangular (groups, n, n) matrix, or just a (groups, n) diagonal.
    """

    outputs: Tensor
    inputs: Tensor
    taps: Tensor


def in_metric(weight: Tensor, metric: Metric | None) -> Tensor:
    for axis, root in enumerate(metric or (), 1):
        rows = weight.movedim(axis, 1)
        flat = root @ rows.flatten(2) if root.dim() == 3 else root[..., None] * rows.flatten(2)
        weight = flat.unflatten(2, rows.shape[2:]).movedim(1, axis)
    return weight


def _stacked(groups: list[list[Tensor]], metric: Metric | None) -> list[Tensor]:
    """Stacks the groups' factors, and undoes their multiplication by the metric."""
    factors = [torch.stack(mode) for mode in zip(*groups, strict=True)]
    if metric is None:
        return factors
    return [
        torch.linalg.solve_triangular(root, factor, upper=True)
        if root.dim() == 3
        else factor / root[..., None]
        for root, factor in zip(metric, factors, strict=True)
    ]


def _slices(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Returns an orthogonal basis of the taps, and the (…, taps, outputs, inputs) weight in it."""
    matrix = weight.flatten(-3, -2)
    basis = torch.linalg.eigh((matrix.mT @ matrix).double()).eigenvectors.to(weight.dtype)
    return basis, (matrix @ basis).mT.unflatten(-1, weight.shape[-3:-1])


def _svd(slices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns each slice's SVD, unsorted. Using the Gram matrix halves the time."""
    if slices.shape[1] > slices.shape[2]:
        left, values, right = _svd(slices.mT)
        return right.mT, values, left.mT
    # The Gram matrix loses half the digits. A lone slice uses float64, as no ALS will refine it.
    wide = slices.double() if len(slices) == 1 else slices
    wide = wide / as_divisor(wide.abs().amax())
    left = torch.linalg.eigh(wide @ wide.mT).eigenvectors.to(slices.dtype)
    right = left.mT @ slices
    values = torch.linalg.vector_norm(right, dim=2, dtype=torch.float64).to(slices.dtype)
    return left, values, right / as_divisor(values)[..., None]


def _orthogonal_cp(weight: Tensor, rank: int) -> tuple[Tensor, list[Tensor], Tensor]:
    """Takes the heaviest terms of the slices' SVDs. For a matrix, no CP is better.

    Returns their weights and factors, and the squared weights of all terms, the largest first.
    """
    basis, slices = _slices(weight)
    left, values, right = _svd(slices)
    weights, places = values.flatten().sort(descending=True)
    tap, term = places[:rank] // values.shape[1], places[:rank] % values.shape[1]
    factors = [left[tap, :, term].T, right[tap, term].T, basis[:, tap]]
    kept, *factors = (
        nn.functional.pad(t, (0, rank - len(tap))) for t in (weights[:rank], *factors)
    )
    return kept, factors, weights.double().square()


def orthogonal_terms(
    weight: Tensor, rank: int, metric: Metric | None
) -> tuple[Tensor, list[Tensor]]:
    """Returns how far each further term lowers the squared error, and the first terms' factors.

    Their first columns are the factors of any lower rank. With several taps, ALS does better.
    """
    with full_precision(weight.device):
        terms = [_orthogonal_cp(group, rank) for group in in_metric(weight, metric)]
        groups = [[factors[0] * weights, *factors[1:]] for weights, factors, _ in terms]
        return torch.stack([squares for *_, squares in terms]).sum(0), _stacked(groups, metric)


def expected_gains(weight: Tensor, metric: Metric | None, gains: Tensor) -> Tensor:
    """Predicts how far each further component of ALS lowers the error, from the terms' `gains`."""
    if weight.shape[3] == 1:
        return gains
    reached = (torch.arange(len(gains), device=gains.device) * _WORTH_OF_ALS).long()
    errors = _remaining(gains, len(gains) + 1)[reached.clamp(max=len(gains))]
    # The truncated SVD of any unfolding gives a lower bound on the error of CP at that rank.
    with full_precision(weight.device):
        weight = in_metric(weight, metric)
        for axis in (1, 2):
            unfolding = weight.movedim(axis, 1).flatten(2)
            if unfolding.shape[1] > unfolding.shape[2]:
                unfolding = unfolding.mT
            squares = torch.linalg.eigvalsh(unfolding @ unfolding.mT).clamp(min=0).flip(1)
            errors = errors.maximum(_remaining(squares.double().sum(0), len(gains)))
    return -errors.diff(append=errors.new_zeros(1))


def _remaining(gains: Tensor, length: int) -> Tensor:
    """Returns the error that is left after 0, 1, 2 and more of these gains."""
    return nn.functional.pad(gains.flip(0).cumsum(0).flip(0), (0, length - len(gains)))


def _refine(
    weight: Tensor, start: Start, error: float, tolerance: float, iterations: int
) -> tuple[Tensor, list[Tensor]]:
    """Runs ALS on a weight of norm 1, from a start whose squared error is about `error`."""
    rank, first = start.factors[0].shape[1], max(error, _ROUNDING)
    als = Als(take_data(DenseTensor.of(weight), rank), start, Objective.of(3))
    attempt = Attempt(als)
    als.ridge.l2 = _RIDGE * first * rank ** (-2 / 3)
    for record in attempt.iterate(iterations):
        before, error = error, (1 - (record.fit or 0)) ** 2
        gain = before - error
        has_settled = gain <= tolerance * before * (error / first) ** 2
        if record.iteration == iterations or (record.iteration >= _MIN_ITERATIONS and has_settled):
            break
        als.ridge.l2 = _RIDGE * max(error, _ROUNDING) * rank ** (-2 / 3)
        als.overshoot = _OVERSHOOT if gain < _CRAWLING * before else 0.0
    # The last iteration does not overshoot, so that each factor ends at its least-squares solution.
    als.overshoot = 0.0
    attempt.advance()
    return als.snapshot()


def _decompose(weight: Tensor, rank: int, tolerance: float, iterations: int) -> list[Tensor]:
    norm = float(weight.double().norm()) or 1.0
    weight = weight / norm
    weights, factors, _ = _orthogonal_cp(weight, rank)
    error = 1 - float(weights.double().square().sum())
    if min(weight.shape) > 1 and rank < weight.shape[2] * min(weight.shape[:2]) and weights[0] > 0:
        # The orthogonal terms are a saddle point for ALS, so add noise to move off it.
        generator = torch.Generator().manual_seed(0)
        noise = (torch.randn(f.shape, generator=generator, device="cpu").to(f) for f in factors)
        factors = [f + 0.3 * n / len(f) ** 0.5 for f, n in zip(factors, noise, strict=True)]
        weights, factors = _refine(weight, Start(weights, factors), error, tolerance, iterations)
    return [factors[0] * (weights * norm), *factors[1:]]


def affordable_iterations(weight: Tensor, rank: int, effort: int) -> int:
    """Returns a limit on ALS's iterations, so that no large weight takes too much of the time."""
    affordable = int(_AFFORDABLE_WORK / (weight.numel() * rank))
    return min(effort * max(affordable, _FEWEST_AFFORDED), _MAX_ITERATIONS)


def factorize(
    weight: Tensor, rank: int, metric: Metric | None = None, iterations: int = _MAX_ITERATIONS
) -> list[Tensor]:
    """Returns factors of shape (groups, n, rank) for outputs, inputs and taps, weights included."""
    with full_precision(weight.device):
        tolerance = _TOLERANCE if metric is None else _CALIBRATED_TOLERANCE
        groups = [
            _decompose(group, rank, tolerance, iterations) for group in in_metric(weight, metric)
        ]
        return _stacked(groups, metric)


def balanced(factors: list[Tensor]) -> list[Tensor]:
    """Gives each component the same norm in every factor, so one learning rate suits them all."""
    lengths = torch.stack([factor.double().norm(dim=1, keepdim=True) for factor in factors])
    common = lengths.prod(0) ** (1 / len(factors))
    return [
        (f * (common / as_divisor(n))).to(f.dtype) for f, n in zip(factors, lengths, strict=True)
    ]
