"""CP decomposition by alternating least squares."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..ops import checks
from ..ops.memory import empty
from ..tensors import PreparedTensor
from ..tensors.base import expand_rows
from ..tensors.coo import SparseInput
from .data import Data, take_data, times_power_of_two
from .iterate import Callback, Loop, check_nonnegative
from .least_squares import NormalEquations, nonzero
from .model import CPModel
from .starts import Init, Start, make_generator, make_start


def cp_als(
    x: SparseInput | PreparedTensor,
    rank: int,
    *,
    init: Init = "random",
    seed: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    l2: float = 0.0,
    fixed_modes: Iterable[int] = (),
    callback: Callback | None = None,
    progress: bool | None = None,
) -> CPModel:
    """Fits M = Σ_r weights[r] · factors[0][:, r] ∘ factors[1][:, r] ∘ … to `x` by least squares.

    Entries that are not stored count as zeros. Columns come back with unit norm, the heaviest
    component first.

    Args:
        x: a sparse COO, dense or prepared tensor, or `(indices, values, shape)`. It is not
            changed. The work is in its dtype; integers become float64, and half precision
            float32.
        rank: the number of components.
        init: `"random"`, `"svd"`, a list of (length, rank) factors, or `(weights, factors)`.
        seed: for the start. None draws from torch's generator.
        max_iter: the most iterations to run. Each updates modes 0, 1, … in turn.
        tol: stop when the fit changes by less than this times its size. 0 never stops early.
        l2: adds l2 · Σ ‖factors[m]‖² to the loss ‖X − M‖², with the weights spread evenly over
            the factors that are not fixed.
        fixed_modes: modes whose factors come back as `init` gave them. The components then keep
            their order.
        callback: called as `callback(record, model)` after each iteration. True stops the run.
        progress: whether to show a progress bar. None shows one on a terminal, for a long run.
    """
    rank = checks.check_integer("rank", rank, 1)
    l2 = check_nonnegative("l2", l2)
    loop, generator = Loop(max_iter, tol, callback, progress), make_generator(seed)
    data = take_data(x, rank)
    fixed = _check_fixed_modes(fixed_modes, len(data.tensor.shape), init)
    # Autocast would run the solver's matrix products in half precision.
    with torch.autocast(data.tensor.values.device.type, enabled=False):
        start = make_start(data.tensor, rank, init, generator)
        return loop.run(Als(data, start, l2, fixed), "cp_als")


def _check_fixed_modes(modes: Iterable[int], order: int, init: Init) -> set[int]:
    if not isinstance(modes, Iterable):
        raise TypeError(f"fixed_modes must be a list of modes, but it is {modes!r}")
    name = "an entry of fixed_modes"
    fixed = {checks.check_mode(checks.check_integer(name, mode), order, name) for mode in modes}
    if len(fixed) == order:
        raise ValueError("fixed_modes holds every mode, which leaves nothing to fit")
    if fixed and isinstance(init, str):
        raise ValueError(f"fixed_modes needs the factors to keep in init, but init is {init!r}")
    return fixed


class Als:
    """The state of a run, at the scale of `data.tensor`."""

    def __init__(self, data: Data, start: Start, l2: float, fixed: set[int]) -> None:
        self.data, self.l2 = data, l2
        self.order = len(data.tensor.shape)
        self.free = [mode for mode in range(self.order) if mode not in fixed]
        self.fixed = {mode: start.factors[mode].clone() for mode in sorted(fixed)}

        self.equations = NormalEquations(start.factors, math.sqrt(data.squared_norm))
        admitted = [self.equations.admit(*pair) for pair in enumerate(start.factors)]
        self.sweep = data.tensor.sweep([factor for factor, _ in admitted])
        lengths = torch.stack([lengths for _, lengths in admitted])
        self.fixed_lengths = lengths[list(self.fixed)]
        # The first sweep sets its ridge by the start's weights, if they have a meaning.
        self.first_weights: Tensor | None = self.equations.weights.clone()
        if start.weights is not None:
            given = start.weights.abs() * lengths.prod(0)
            self.first_weights = times_power_of_two(given, -data.exponent)

    def step(self) -> tuple[float, float]:
        for mode in self.free:
            self.sweep.mttkrp(mode)
            ridge = self._ridge() if self.l2 else None
            inner = self.equations.update(mode, self.sweep.factors[mode], ridge)
        self.first_weights = None
        explained = 2 * inner - self.equations.model_squared_norm()
        # On a GPU, this is the iteration's one synchronisation.
        explained_value, penalty_value = (
            torch.stack([explained, self._penalty()]).tolist() if self.l2 else (explained.item(), 0)
        )

        total = self.data.squared_norm
        share = min(explained_value / total, 1.0) if total else 1.0
        half_scale = 2.0 ** (self.data.exponent / 2)
        residual = math.sqrt(total * (1 - share)) * half_scale * half_scale
        # This is 1 - sqrt(1 - share), in a form that keeps its digits when the fit is tiny.
        return residual * residual + penalty_value, share / (1 + math.sqrt(1 - share))

    def _returned(self, weights: Tensor) -> Tensor:
        """Weights at the user's scale, to go with the fixed factors as they were given."""
        return times_power_of_two(weights / nonzero(self.fixed_lengths.prod(0)), self.data.exponent)

    def _ridge(self) -> Tensor:
        """The penalty on a weight squared, when the free factors' columns are of equal length."""
        weights = self.equations.weights if self.first_weights is None else self.first_weights
        others = self._returned(weights) ** (1 - 1 / len(self.free)) * self.fixed_lengths.prod(0)
        return (self.l2 / others.square()).nan_to_num(math.inf).clamp(max=1e30)

    def _penalty(self) -> Tensor:
        squares = self._returned(self.equations.weights) ** (2 / len(self.free))
        return self.l2 * (len(self.free) * squares.sum() + self.fixed_lengths.square().sum())

    def snapshot(self) -> tuple[Tensor, list[Tensor]]:
        dtype = self.data.tensor.values.dtype
        weights = self._returned(self.equations.weights).to(dtype)
        if not weights.isfinite().all():
            raise OverflowError(f"the model's weights exceed {dtype}; scale x down")
        ranking = weights.argsort(descending=True, stable=True)
        if self.fixed:
            ranking = torch.arange(len(weights), device=weights.device)
        return weights[ranking], [
            self.fixed[mode].clone() if mode in self.fixed else self._unit_factor(mode, ranking)
            for mode in range(self.order)
        ]

    def _unit_factor(self, mode: int, ranking: Tensor) -> Tensor:
        factor, length = self.sweep.factors[mode], self.data.tensor.shape[mode]
        norms = self.equations.norms[mode, ranking]
        unit = empty(*factor.shape, dtype=factor.dtype, device=factor.device)
        torch.gather(factor, 1, ranking.expand(factor.shape), out=unit)
        unit = expand_rows(unit.div_(nonzero(norms).to(unit.dtype)), self.sweep.rows[mode], length)
        # A component of weight 0 has no direction of its own.
        return unit.index_fill_(1, (norms == 0).nonzero().squeeze(1), length**-0.5)
