"""The base of the solvers that keep their weights inside the factors."""

import torch
from torch import Tensor

from ...support.arithmetic import as_divisor, times_power_of_two
from ...tensors.entries import Entries
from ..run.checkpoints import restore_into
from ..run.starts import Start


def _lengths(factor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(factor, dim=0, dtype=torch.float64)


class FactorSolver:
    """The user's model is that of `factors` times 2**`exponent`.

    With `observed`, rows that it does not touch are held at zero, and are returned as the mean of
    the others: of an unseen user, the best guess is that they are average.
    """

    def __init__(
        self, start: Start, fixed: list[int], l2: float, observed: Entries | None, exponent: int = 0
    ) -> None:
        self.factors = [f.clone(memory_format=torch.contiguous_format) for f in start.factors]
        self.free = [mode for mode in range(len(self.factors)) if mode not in fixed]
        self.l2, self.exponent = l2, exponent
        # Plain numbers that change in a step, by the names under which checkpoints store them.
        self.numbers: dict[str, float] = {}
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
        """Their product over the modes: each component's sum over all cells, or its gradient."""
        sums = [f.sum(0, dtype=torch.float64) for m, f in enumerate(self.factors) if m != skipped]
        return torch.stack(sums).prod(0)

    def penalty(self) -> float:
        """At the user's scale."""
        if not self.l2:
            return 0.0
        squares = torch.stack([_lengths(factor).square().sum() for factor in self.factors]).tolist()
        stretch = 2.0 ** (self.exponent / len(self.free))
        return self.l2 * sum(
            s * stretch * stretch if m in self.free else s for m, s in enumerate(squares)
        )

    def returned_factors(self) -> list[Tensor]:
        return self.factors

    def snapshot(self) -> tuple[Tensor, list[Tensor]]:
        factors = [factor.clone() for factor in self.returned_factors()]
        weights = factors[0].new_ones(factors[0].shape[1], dtype=torch.float64)
        for mode in self.free:
            factor = factors[mode]
            if mode in self.seen:
                factor[~self.seen[mode]] = factor.sum(0) / self.seen[mode].sum().clamp(min=1)
            lengths = _lengths(factor)
            weights *= lengths
            factor.div_(as_divisor(lengths)).masked_fill_(lengths == 0, len(factor) ** -0.5)
        weights = times_power_of_two(weights, self.exponent).to(factors[0].dtype)
        if not weights.isfinite().all():
            raise OverflowError(f"the model's weights exceed {weights.dtype}; scale x down")
        if len(self.free) < len(factors):
            return weights, factors
        ranking = weights.argsort(descending=True, stable=True)
        return weights[ranking], [factor[:, ranking] for factor in factors]

    def state(self) -> dict[str, Tensor]:
        factors = {f"factors.{mode}": self.factors[mode] for mode in self.free}
        return factors | {
            name: torch.tensor(number, dtype=torch.float64, device="cpu")
            for name, number in self.numbers.items()
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        targets = self.state()
        restore_into(targets, state)
        self.numbers = {name: float(targets[name]) for name in self.numbers}
