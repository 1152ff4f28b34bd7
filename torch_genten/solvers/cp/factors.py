"""The base of the solvers that keep their weights inside the factors."""

import torch
from torch import Tensor

from ...kernels.allocation import new_empty
from ...kernels.precision import wide_sum
from ...objective.penalties import L1
from ...results import CPModel
from ...support.arithmetic import times_power_of_two
from ...tensors.base import expand_rows
from ...tensors.entries import padded_copy
from ..driver.checkpoints import as_state, stored, stored_numbers
from ..driver.solver import Solver
from ..penalised.factor_penalty import FactorPenalty
from ..starts.initial import Start
from .columns import balancing_multiples, column_lengths
from .observations import Observations
from .ridge import Ridge
from .snapshot import unit_snapshot


class FactorSolver(Solver[CPModel]):
    """A solver whose `factors`, times 2**`exponent`, are the user's model.

    The weights are multiplied into the factors. A factor has only the rows in `data.rows`, and is
    stored as `padded_matrix` stores it.
    """

    def __init__(self, data: Observations, start: Start) -> None:
        self.data = data
        self.free = data.free
        self.factors = [padded_copy(self.held_rows(m, f)) for m, f in enumerate(start.factors)]
        self.ridge = Ridge(data.objective.l2, len(self.free), data.exponent)
        self.penalty = FactorPenalty(data, self.factors[0].shape[1])
        # Plain numbers that change in a step, by the names under which checkpoints store them.
        self.scalar_state: dict[str, float] = {}
        if start.weights is not None:
            self.factors[self.free[0]] *= times_power_of_two(start.weights, -data.exponent)
        self.balance()

    def balance(self) -> float:
        """Rescales each component's free columns to one length, which minimises the `l2` term.

        The model does not change. Returns the value of all the penalties afterwards.
        """
        lengths = torch.stack([column_lengths(factor, self.data.group) for factor in self.factors])
        multiples = balancing_multiples(lengths[self.free])
        for mode, multiple in zip(self.free, multiples, strict=True):
            self.factors[mode] *= multiple.to(self.factors[mode].dtype)
            lengths[mode] *= multiple
        return self._l2_on(lengths) + self._given_penalties_on(self.factors)

    def scale(self, multiple: float) -> None:
        """Multiplies the model by a number, which is spread evenly over the free modes."""
        for mode in self.free:
            self.factors[mode] *= abs(multiple) ** (1 / len(self.free))
        if multiple < 0:
            self.factors[self.data.objective.signed_modes[0]].neg_()

    def column_sums(self, skipped: int | None = None) -> Tensor:
        """Multiplies the modes' column sums, which gives each component's sum over all cells.

        With a mode `skipped`, that is the sum's gradient in any row of that mode's factor.
        """
        sums = [wide_sum(f, 0) for m, f in enumerate(self.factors) if m != skipped]
        return self.data.group.sum(torch.stack(sums)).prod(0)

    def penalty_value(self, factors: list[Tensor] | None = None) -> float:
        """Returns the penalty on these factors or on the present ones, at the user's scale."""
        factors = factors or self.factors
        if not self.ridge.l2:
            return self._given_penalties_on(factors)
        lengths = [column_lengths(factor, self.data.group) for factor in factors]
        return self._l2_on(torch.stack(lengths)) + self._given_penalties_on(factors)

    def _given_penalties_on(self, factors: list[Tensor]) -> float:
        if not self.penalty:
            return 0.0
        return times_power_of_two(self.penalty.at(factors).value(), 2 * self.data.exponent)

    def _l2_on(self, lengths: Tensor) -> float:
        if not self.ridge.l2:
            return 0.0
        squares = lengths.square().sum(1).tolist()
        fixed = sum(square for mode, square in enumerate(squares) if mode not in self.free)
        return self.ridge.value(sum(squares[mode] for mode in self.free), fixed)

    def dropped_row(self, mode: int) -> Tensor:
        """Returns the row of a slice with no entries: the mean, unless `L1` makes it zero."""
        mean = self.data.held.mean_row(mode, self.factors[mode])
        return torch.zeros_like(mean) if mode in self.data.objective.modes_with(L1) else mean

    def whole_model(self) -> tuple[Tensor, list[Tensor], dict[int, Tensor]]:
        """Returns the weights, the factors with their dropped rows, and free columns' lengths."""
        factors = list(self.factors)
        for mode, rows in enumerate(self.data.rows):
            if rows is not None:
                whole = new_empty(factors[mode], self.data.shape[mode], factors[mode].shape[1])
                whole.copy_(self.dropped_row(mode))
                factors[mode] = whole.index_copy_(0, rows, factors[mode])
        lengths = {mode: column_lengths(factors[mode], self.data.group) for mode in self.free}
        weights = torch.stack(list(lengths.values())).prod(0)
        return times_power_of_two(weights, self.data.exponent), factors, lengths

    def snapshot(self) -> CPModel:
        return unit_snapshot(*self.whole_model(), self.data.ownership)

    def row_state(self, mode: int) -> dict[str, Tensor]:
        """Returns, by name, a free mode's matrices that a checkpoint must store.

        Each has one row for each held row of the mode.
        """
        return {"factors": self.factors[mode]}

    def with_all_rows(self, mode: int, matrix: Tensor) -> Tensor:
        """Adds rows of zeros for the dropped slices, which is the form that checkpoints store."""
        return expand_rows(matrix, self.data.rows[mode], self.data.shape[mode])

    def held_rows(self, mode: int, whole: Tensor) -> Tensor:
        """Undoes `with_all_rows`."""
        rows = self.data.rows[mode]
        return whole if rows is None else whole[rows.to(whole.device)]

    def state(self) -> dict[str, Tensor]:
        matrices = {
            f"{name}.{mode}": self.with_all_rows(mode, matrix)
            for mode in self.free
            for name, matrix in self.row_state(mode).items()
        }
        return matrices | as_state(self.scalar_state) | self.penalty.terms.state()

    def restore(self, state: dict[str, Tensor]) -> None:
        for mode in self.free:
            for name, matrix in self.row_state(mode).items():
                whole = stored(state, f"{name}.{mode}", (self.data.shape[mode], matrix.shape[1]))
                matrix.copy_(self.held_rows(mode, whole))
        self.scalar_state = stored_numbers(state, self.scalar_state)
        self.penalty.terms.restore(state)
