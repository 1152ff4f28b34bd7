"""Least squares on the stored entries alone."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ...kernels.precision import squared_norm
from ...results import CPModel
from ...results.labels import GivenLabels
from ...support import checks
from ...support.arithmetic import as_divisor, times_power_of_two
from ...tensors.coo import Coo
from ...tensors.sparse import SparseTensor
from ..run.attempt import Measure, Step
from ..run.data import Input, observed_entries, take_data
from ..run.loop import Run
from ..run.options import Callback, CheckpointPath, Options
from ..run.restarts import derived_seed
from ..run.starts import Init, Start
from .factors import FactorSolver

_CG_STEPS = 4
# From a generated start, plain ALS often ends in a model that is huge where nothing was observed.
# So the first iteration makes many sweeps, under ridges that fall, as shares of the diagonal.
_WARM_UP = tuple(3 * 0.9**sweep for sweep in range(45))
# Iterations without a better held-out error, after which a run ends.
_PATIENCE = 10
# A larger ridge would make no difference, but its square could overflow float32.
_MAX_RIDGE = 2.0**60


def cp_complete(
    x: Input,
    rank: int,
    *,
    holdout: float = 0.0,
    duplicates: str = "error",
    init: Init = "random",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-6,
    l2: float = 0.0,
    fixed_modes: Iterable[int] = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Fits the stored entries of `x` by least squares, and takes the others as unknown.

    A stored zero is an observation. In a dense tensor, NaN marks a missing entry. A row with no
    observations becomes the mean of its factor's other rows. `fit` is over the stored entries.

    Args:
        holdout: the share of the entries to keep out of the fitting. The run then ends when their
            error stops falling, and returns the model at which it was least.
        duplicates: how repeated coordinates merge: `"mean"`, `"max"` or `"sum"`. By default they
            are refused.

    The other arguments are those of `cp_als`.
    """
    options = Options.among(locals())
    return run_completion(observed_entries(x, duplicates, nan_is_missing=True), options, holdout)


def run_completion(entries: Coo, options: Options, holdout: float = 0.0) -> CPModel:
    holdout = checks.check_nonnegative("holdout", holdout)
    held = math.ceil(holdout * entries.nnz)
    if entries.nnz == 0:
        raise ValueError("x has no observed entries")
    if held >= entries.nnz:
        raise ValueError(
            f"holdout is {holdout}, which leaves none of the {entries.nnz} entries to fit"
        )
    data = take_data(SparseTensor.unpacked(entries), options.rank)
    run = Run(options, data, {"solver": "cp_complete", "holdout": holdout})
    training, held_out = entries._replace(values=data.tensor.values), None
    if held:
        generator = torch.Generator().manual_seed(derived_seed(run.seed, 0, 0))
        chosen = torch.randperm(entries.nnz, generator=generator, device="cpu") < held
        training, held_out = (
            training.select(flags.nonzero().squeeze(1).to(entries.values.device))
            for flags in (~chosen, chosen)
        )
    return run.solve(
        lambda start: Completion(
            training, held_out, start, options, run.fixed, data.exponent, data.squared_norm
        )
    )


class Completion(FactorSolver):
    """Alternates over the modes. Each row has equations of its own, which are never formed:
    conjugate gradients apply them all at once, with one `cp_values` and one `mttkrp`."""

    def __init__(
        self,
        entries: Coo,
        held_out: Coo | None,
        start: Start,
        options: Options,
        fixed: list[int],
        exponent: int,
        total: float,
    ) -> None:
        super().__init__(start, fixed, options.l2, entries, exponent)
        self.entries, self.held_out, self.total, self.tol = entries, held_out, total, options.tol
        self.ridge = min(self.penalty.scaled_l2, _MAX_RIDGE)
        # With one free mode the problem is convex, and a given start is meant to be refined.
        self.warm_up = _WARM_UP if len(self.free) > 1 and start.weights is None else ()
        if start.weights is None:
            found = float(squared_norm(entries.model_values(self.factors)))
            self.scale(math.sqrt(total / found) if total and found else 1.0)
        self.best = [factor.clone() for factor in self.factors] if held_out else self.factors
        if held_out:
            self.scalar_state = {
                "best_held_error": math.inf,
                "best_iteration": 0,
                "best_loss": 0,
                "best_fit": 0,
            }

    def _update(self, mode: int, residual: Tensor, damping: float) -> None:
        entries, factor = self.entries, self.factors[mode]
        diagonal = entries.row_sums([f.square() for f in self.factors], mode)
        mean = diagonal.mean(0)
        ridge = self.ridge + damping * mean
        # The shift shortens steps that rounding could not tell from no step, and moves no minimum.
        shift = ridge + torch.finfo(factor.dtype).eps * mean
        diagonal = as_divisor(diagonal.add_(shift))
        remainder = entries.mttkrp(residual, self.factors, mode).addcmul_(factor, ridge, value=-1)
        trial, direction, before = list(self.factors), torch.zeros_like(factor), None
        for _ in range(min(_CG_STEPS // 2 if damping else _CG_STEPS, factor.shape[1])):
            scaled = remainder / diagonal
            size = (remainder * scaled).sum(1, keepdim=True)
            trial[mode] = direction = (
                scaled if before is None else scaled.addcmul_(direction, size / as_divisor(before))
            )
            change = entries.model_values(trial)
            image = entries.mttkrp(change, self.factors, mode).addcmul_(direction, shift)
            curvature = (direction * image).sum(1, keepdim=True)
            length, before = torch.where(curvature > 0, size / curvature, 0), size
            factor.addcmul_(direction, length)
            remainder.addcmul_(image, length, value=-1)

    def _residual(self, entries: Coo) -> Tensor:
        return entries.model_values(self.factors).neg_().add_(entries.values)

    def step(self, iteration: int) -> Step:
        for damping in (*(self.warm_up if iteration == 1 else ()), 0.0):
            for mode in self.free:
                self._update(mode, self._residual(self.entries), damping)
            self.balance()
            if damping and self.held_out:
                self._assess(iteration)
        return self._assess(iteration)

    def _assess(self, iteration: int) -> Step:
        error = float(squared_norm(self._residual(self.entries)))
        held = float(squared_norm(self._residual(self.held_out))) if self.held_out else 0.0
        distance = times_power_of_two(math.sqrt(error), self.exponent)
        loss = distance * distance + self.penalty_value()
        fit = 1 - math.sqrt((error + held) / self.total) if self.total else 1.0
        if not self.held_out:
            return Step(loss, fit)
        best = self.scalar_state
        if held < (1 - self.tol) * best["best_held_error"] or not best["best_iteration"]:
            best.update(
                best_held_error=held, best_iteration=iteration, best_loss=loss, best_fit=fit
            )
            self.best = [factor.clone() for factor in self.factors]
        exhausted = iteration - best["best_iteration"] >= _PATIENCE
        return Step(best["best_loss"], best["best_fit"], exhausted)

    def measure(self) -> Measure:
        self.factors, self.held_out = self.best, None
        size = times_power_of_two(math.sqrt(self.total), self.exponent)
        return Measure.of(self._assess(0).loss, size * size, self.factors[0].dtype)

    def best_factors(self) -> list[Tensor]:
        return self.best

    def state(self) -> dict[str, Tensor]:
        best = {f"best.{mode}": self.best[mode] for mode in self.free}
        return super().state() | (best if self.held_out else {})
