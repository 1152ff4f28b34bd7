"""The base of the solvers that keep their weights inside the factors."""

import torch
from torch import Tensor

from ...kernels.precision import wide_sum, widest_dtype
from ...support.arithmetic import times_power_of_two
from ...tensors.coo import Coo
from ..run.attempt import Solver
from ..run.checkpoints import as_state, restore_into, stored_numbers
from ..run.penalty import Penalty
from ..run.snapshot import unit_snapshot
from ..run.starts import Start


def _lengths(factor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(factor, dim=0, dtype=widest_dtype(factor.device))


class FactorSolver(Solver):
    """The user's model is that of `factors` times 2**`exponent`.

    With `observed`, rows that it does not touch are held at zero, and are returned as the mean of
    the others: of an unseen user, the best guess is that they are average.
    """

    def __init__(
        self, start: Start, fixed: list[int], l2: float, observed: Coo | None, exponent: int = 0
    ) -> None:
        self.factors = [f.clone(memory_format=torch.contiguous_format) for f in start.factors]
        self.free = [mode for mode in range(len(self.factors)) if mode not in fixed]
        self.penalty, self.exponent = Penalty(l2, len(self.free), exponent), exponent
        # Plain numbers that change in a step, by the names under which checkpoints store them.
        self.scalar_state: dict[str, float] = {}
        self.seen = (
            {m: observed.observed_rows(m) for m in self.free} if observed is not None else {}
        )
        for mode, seen in self.seen.items():
            self.factors[mode] *= seen[:, None]
        if start.weights is not None:
            self.factors[self.free[0]] *= times_power_of_two(start.weights, -exponent)
        self.balance()

    def balance(self) -> None:
        """Gives a component's free columns one length, at which its penalty is least."""
        lengths = torch.stack([_lengths(self.factors[mode]) for mode in self.free])
        common = lengths.log().mean(0).exp()
        for mode, length in zip(self.free, lengths, strict=True):
            self.factors[mode] *= torch.where(common > 0, common / length, 1)

    def scale(self, multiple: float) -> None:
        for mode in self.free:
            self.factors[mode] *= abs(multiple) ** (1 / len(self.free))
        if multiple < 0:
            self.factors[self.free[0]].neg_()

    def column_sums(self, skipped: int | None = None) -> Tensor:
        """Multiplies the modes' column sums, which gives each component's sum over all cells.

        With a mode `skipped`, that is the sum's gradient in any row of that mode's factor.
        """
        sums = [wide_sum(f, 0) for m, f in enumerate(self.factors) if m != skipped]
        return torch.stack(sums).prod(0)

    def penalty_value(self) -> float:
        """Returns the penalty on the present factors, at the user's scale."""
        if not self.penalty.l2:
            return 0.0
        squares = torch.stack([_lengths(factor).square().sum() for factor in self.factors]).tolist()
        fixed = sum(square for mode, square in enumerate(squares) if mode not in self.free)
        return self.penalty.value(sum(squares[mode] for mode in self.free), fixed)

    def best_factors(self) -> list[Tensor]:
        """Returns the factors that the user would get, which are usually the present ones."""
        return self.factors

    def snapshot(self) -> tuple[Tensor, list[Tensor]]:
        factors = list(self.best_factors())
        for mode, seen in self.seen.items():
            mean = factors[mode].sum(0) / seen.sum().clamp(min=1)
            factors[mode] = torch.where(seen[:, None], factors[mode], mean)
        lengths = {mode: _lengths(factors[mode]) for mode in self.free}
        weights = times_power_of_two(torch.stack(list(lengths.values())).prod(0), self.exponent)
        return unit_snapshot(weights, factors, lengths)

    def state(self) -> dict[str, Tensor]:
        factors = {f"factors.{mode}": self.factors[mode] for mode in self.free}
        return factors | as_state(self.scalar_state)

    def restore(self, state: dict[str, Tensor]) -> None:
        restore_into(self.state(), state)
        self.scalar_state = stored_numbers(state, self.scalar_state)
