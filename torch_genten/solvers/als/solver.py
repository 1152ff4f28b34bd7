"""CP decomposition by alternating least squares."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ...kernels.allocation import empty
from ...results import CPModel
from ...results.labels import GivenLabels
from ...support.arithmetic import as_divisor, times_power_of_two
from ...tensors.base import SolverTensor, expand_rows
from ..run.checkpoints import restore_into, stored
from ..run.data import Data, Input, solver_tensor, take_data
from ..run.loop import Run, Step
from ..run.options import Callback, CheckpointPath, Options, check_modes
from ..run.starts import Init, Start
from .least_squares import NormalEquations


def cp_als(
    x: Input,
    rank: int,
    *,
    init: Init = "random",
    seed: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    l2: float = 0.0,
    nonnegative: bool | Iterable[int] = False,
    fixed_modes: Iterable[int] = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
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
        nonnegative: True, or a list of the modes whose factors may have no negative entries.
        fixed_modes: modes whose factors come back as `init` gave them. The components then keep
            their order.
        callback: called as `callback(record, model)` after each iteration. True stops the run.
        progress: whether to show a progress bar. None shows one on a terminal, for a long run.
        restarts: the number of starts, of which the best is kept. All but the first are random.
        labels: for each mode's name, the labels of its rows. They travel with the model.
        checkpoint: a file to which the run saves itself as it goes. It opens as a model.
        resume: continue from `checkpoint`, to the result of an unbroken run.
    """
    options = Options(
        rank, init, seed, max_iter, tol, l2, fixed_modes,
        callback, progress, restarts, labels, checkpoint, resume,
    )  # fmt: skip
    return run_als(solver_tensor(x, options.rank), options, nonnegative)


def run_als(tensor: SolverTensor, options: Options, nonnegative: bool | Iterable[int]) -> CPModel:
    order = len(tensor.shape)
    modes = range(order * nonnegative) if isinstance(nonnegative, bool) else nonnegative
    constrained = check_modes("nonnegative", modes, order)
    data = take_data(tensor, options.rank)
    run = Run(options, data, {"solver": "cp_als", "nonnegative": constrained})
    return run.solve(lambda start: Als(data, start, options.l2, run.fixed, constrained))


class Als:
    """The state of a run, at the scale of `data.tensor`.

    `l2` and `overshoot` (see `update_overshooting`) may be set anew between steps.
    """

    overshoot = 0.0

    def __init__(
        self, data: Data, start: Start, l2: float, fixed: list[int], nonnegative: list[int]
    ) -> None:
        self.data, self.l2, self.team = data, l2, data.tensor.team
        self.order = len(data.tensor.shape)
        self.free = [mode for mode in range(self.order) if mode not in fixed]
        self.fixed = {mode: start.factors[mode].clone() for mode in fixed}
        self.nonnegative = set(nonnegative) - set(fixed)

        factors = [f.abs() if m in self.nonnegative else f for m, f in enumerate(start.factors)]
        self.equations = NormalEquations(factors, math.sqrt(data.squared_norm), self.team)
        admitted = [self.equations.admit(*pair) for pair in enumerate(factors)]
        self.sweep = data.tensor.sweep([factor for factor, _ in admitted])
        lengths = torch.stack([lengths for _, lengths in admitted])
        self.fixed_lengths = lengths[list(self.fixed)]
        # The first sweep sets its ridge by the start's weights, if they have a meaning.
        self.first_weights: Tensor | None = self.equations.weights.clone()
        if start.weights is not None:
            given = start.weights.abs() * lengths.prod(0)
            self.first_weights = times_power_of_two(given, -data.exponent)

    def _update(self, mode: int, iteration: int) -> Tensor | float:
        factor, rows = self.sweep.factors[mode], self.sweep.rows[mode]
        previous = factor.clone() if mode in self.nonnegative or self.overshoot else None
        self.sweep.mttkrp(mode)
        ridge = self._ridge() if self.l2 else None
        if previous is None:
            return self.equations.update(mode, factor, ridge)
        if mode not in self.nonnegative:
            return self.equations.update_overshooting(mode, factor, ridge, previous, self.overshoot)
        first = self.first_weights if mode == self.free[0] else None
        relative = None if first is None else first / as_divisor(first.max())
        return self.equations.update_nonnegative(
            mode, factor, ridge, previous, rows, iteration, relative
        )

    def step(self, iteration: int) -> Step:
        for mode in self.free:
            inner = self._update(mode, iteration)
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
        return Step(residual * residual + penalty_value, share / (1 + math.sqrt(1 - share)))

    def _returned(self, weights: Tensor) -> Tensor:
        """Weights at the user's scale, to go with the fixed factors as they were given."""
        lengths = as_divisor(self.fixed_lengths.prod(0))
        return times_power_of_two(weights / lengths, self.data.exponent)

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
        unit = self._whole(unit.div_(as_divisor(norms).to(unit.dtype)), mode)
        # A component of weight 0 has no direction of its own.
        return unit.index_fill_(1, (norms == 0).nonzero().squeeze(1), length**-0.5)

    def _whole(self, matrix: Tensor, mode: int) -> Tensor:
        return self.team.sum(
            expand_rows(matrix, self.sweep.rows[mode], self.data.tensor.shape[mode])
        )

    def _small_state(self) -> dict[str, Tensor]:
        return {name: getattr(self.equations, name) for name in ("norms", "cosines", "weights")}

    def state(self) -> dict[str, Tensor]:
        factors = {f"factors.{m}": self._whole(self.sweep.factors[m], m) for m in self.free}
        return factors | self._small_state()

    def restore(self, state: dict[str, Tensor]) -> None:
        restore_into(self._small_state(), state)
        for mode in self.free:
            factor, rows = self.sweep.factors[mode], self.sweep.rows[mode]
            shape = (self.data.tensor.shape[mode], factor.shape[1])
            whole = stored(state, f"factors.{mode}", shape)
            factor.copy_(whole if rows is None else whole[rows.to(whole.device)])
        self.first_weights = None
