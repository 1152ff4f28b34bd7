"""Any loss on a small tensor, by L-BFGS on exact gradients.

`torch.optim` has this method too, but importing it takes longer than most of these runs.
"""

import collections
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype
from ...support.arithmetic import as_divisor
from ...tensors.entries import padded_copy
from ..cp.observations import Observations
from ..driver.interrupts import must_hurry
from ..driver.solver import Measure, Step
from ..starts.initial import Start
from .any_loss import AnyLoss
from .sample import Sample, every_cell

# Use exact gradients if the loss sums over at most this many cells. Up to that size, a run of exact
# steps took less time than one of sampled steps.
_MAX_ENTRIES = 1 << 18
# An iteration takes this many steps of L-BFGS.
_STEPS = 25
# L-BFGS remembers this many of its last steps.
_MEMORY = 10
# The first step changes the factors by this share of their size.
_FIRST_STEP = 0.1
# The line search halves a step at most this many times.
_HALVINGS = 30
# It accepts a step that gains this share of what the slope promises (Armijo's rule).
_LEAST_GAIN = 1e-4
# This share of the mean curvature is added to each estimate, since one may be far too low.
_CURVATURE_FLOOR = 0.1

# A step, the change in the gradient that came with it, and their inner product.
Pair = tuple[Tensor, Tensor, Tensor]


def exact_sample(data: Observations) -> Sample | None:
    """Returns a `Sample` of every cell that counts, or None if sampling would be cheaper."""
    if (math.prod(data.shape) if data.implicit_zeros else data.coo.nnz) > _MAX_ENTRIES:
        return None
    entries = every_cell(data.coo, data.unknown) if data.implicit_zeros else data.coo
    weights = data.weights
    if weights is not None and data.implicit_zeros:
        weights = every_cell(data.coo._replace(values=weights), data.unknown, 1.0).values
    return Sample(entries, entries.nnz, 1.0, entry_weights=weights)


class QuasiNewton(AnyLoss):
    """Takes up to `_STEPS` steps of L-BFGS in each iteration.

    Each iteration begins with an empty history of steps, so a checkpoint need not store one.
    """

    def __init__(self, data: Observations, start: Start, exact: Sample) -> None:
        super().__init__(data, start)
        self._exact = exact
        for mode in set(self.free).intersection(data.nonnegative):
            # The optimiser moves an entry's square root, whose gradient vanishes at zero.
            self.factors[mode].clamp_(min=1e-6 * self.factors[mode].mean(0))
        # L-BFGS works on a *point*, one vector of all the free factors. `_is_root` flags the
        # entries of that vector which are square roots of the factors' magnitudes.
        rooted = [*data.nonnegative, *self.sparse_modes]
        flags = [torch.full_like(self.factors[m], m in rooted) for m in self.free]
        self._is_root = self._flat(flags).bool()
        self.scale_start(exact)

    def _flat(self, matrices: Sequence[Tensor]) -> Tensor:
        return in_widest_dtype(torch.cat(list(matrices)).flatten())

    def _loss_at(self, point: Tensor) -> tuple[float, Tensor]:
        """Sets the factors from a point, and returns the loss and the model's values."""
        entries = torch.where(self._is_root, point.square(), point)
        lengths = [len(self.factors[mode]) for mode in self.free]
        matrices = entries.view(sum(lengths), -1).split(lengths)
        for mode, rows in zip(self.free, matrices, strict=True):
            self.factors[mode].copy_(rows * self.signs[mode] if mode in self.signs else rows)
        model = self._exact.model_values(self.factors)
        return self.loss_on(self._exact, model), model

    def _gradient(self, point: Tensor, slopes: Tensor) -> Tensor:
        gradient = self._flat(list(self.gradients(self._exact, slopes).values()))
        gradient.add_(torch.where(self._is_root, point.square(), point), alpha=2 * self.ridge.l2)
        return gradient.mul_(torch.where(self._is_root, 2 * point, 1))

    def _inverse_curvatures(self, point: Tensor, slopes: Tensor) -> Tensor:
        """Estimates the inverse Hessian's diagonal, up to a multiple, from squared slopes."""
        squares = [padded_copy(factor.square()) for factor in self.factors]
        weights = (slopes / as_divisor(slopes.abs().max())).square_()
        sums = self._flat([self._exact.gradient(weights, squares, mode) for mode in self.free])
        sums *= torch.where(self._is_root, point.square(), 1)
        sums /= as_divisor(sums.mean())
        return 1 / (sums + _CURVATURE_FLOOR)

    def measure(self) -> Measure:
        return self.with_uncertainty(self.loss_on(self._exact), self._exact)

    def step(self, iteration: int) -> Step:
        self.balance()
        if self.sparse_modes:
            self.free_the_zeros(self._exact)
        point = self._flat([self.factors[mode] for mode in self.free])
        point = torch.where(self._is_root, point.abs().sqrt(), point)
        loss, model = self._loss_at(point)
        slopes = self._exact.slopes(self.loss, model)
        gradient = self._gradient(point, slopes)
        scaling = self._inverse_curvatures(point, slopes)
        pairs: collections.deque[Pair] = collections.deque(maxlen=_MEMORY)
        for _ in range(_STEPS):
            if must_hurry():
                break
            step = _direction(gradient, scaling, pairs)
            if not pairs:
                step *= _FIRST_STEP * point.norm() / as_divisor(step.norm())
            promised = -float(step @ gradient)
            for halvings in range(_HALVINGS if promised > 0 else 0):
                found, model = self._loss_at(point + step)
                if found < loss - _LEAST_GAIN * promised / 2**halvings:
                    break
                step /= 2
            else:
                self._loss_at(point)
                break
            point = point + step
            loss = found
            before = gradient
            gradient = self._gradient(point, self._exact.slopes(self.loss, model))
            change = gradient - before
            if (product := step @ change) > 0:
                pairs.append((step, change, product))
        if self.sparse_modes:
            self.zero_the_negligible()
            loss = self.loss_on(self._exact)
        return Step(loss, None)


def _direction(gradient: Tensor, scaling: Tensor, pairs: Sequence[Pair]) -> Tensor:
    """Returns the search direction, by the two-loop recursion of L-BFGS."""
    direction = -gradient
    shares = []
    for step, change, product in reversed(pairs):
        shares.append(step @ direction / product)
        direction.addcmul_(change, shares[-1], value=-1)
    direction *= scaling
    if pairs:
        _, change, product = pairs[-1]
        direction *= product / (change @ (scaling * change))
    for step, change, product in pairs:
        direction.addcmul_(step, shares.pop() - change @ direction / product)
    return direction
