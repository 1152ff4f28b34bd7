"""Accelerated ALS that does most of its sweeps on a working set."""

import copy

from torch import Tensor

from ...objective import Objective
from ...tensors.disk.tensor import DiskTensor
from ...tensors.masked import MaskedTensor
from ...tensors.sparse import SparseTensor
from ..data import Data
from ..driver.checkpoints import as_state, stored_numbers
from ..driver.loop import Attempt
from ..driver.solver import Step
from .accelerated import AcceleratedAls
from .extrapolation import Extrapolation
from .model import ScaledModel
from .solver import Totals
from .working_set import choose_cut, working_set

# The constants here were chosen on runs of words in GCIDE and of names in Python's source text.

# Below this much work, in nonzeros times the rank, laying out a working set costs what it saves.
_MIN_WORK = 1 << 24
# The first round leaves out this share of what the model explains, and each later one so many times
# less than the one before.
_FIRST_LOSS, _REFINEMENT = 0.02, 20
# The last round is the first that leaves out less than this many times `tol`.
_LAST_LOSS = 150
# A working set may have this share of the nonzeros: in the first round, and in the others.
_FIRST_SHARE, _LATER_SHARE = 0.3, 0.5
_MOST_SWEEPS = 60
# The sweep that confirms the stop also settles the rows that have just come back. That gain dies
# away fast, so the sweep may gain this many times as much as `tol` allows.
_SETTLING_ALLOWANCE = 10


def may_focus(data: Data, objective: Objective, rank: int, tol: float) -> bool:
    """Says whether a working set could serve this problem."""
    tensor = data.tensor
    is_large = tensor.nnz * rank >= _MIN_WORK
    has_entries = isinstance(tensor, SparseTensor | DiskTensor | MaskedTensor)
    needs_all_rows = objective.fixed_modes or objective.undropped_modes or objective.custom_modes
    return has_entries and is_large and tol > 0 and not needs_all_rows


class FocusedAls(AcceleratedAls):
    """After its first sweep, each iteration is a *round*, until the model has converged.

    A round converges on a working set, and ends with a plain sweep of the whole tensor, which lets
    the other rows back in. Its loss is therefore that of the whole tensor. After the last round,
    one more plain sweep may confirm the stop. If it does not, ordinary iterations follow.
    """

    # The share of what the model explains that the next round leaves out, or 0 for no more rounds.
    _loss_share = 0.0
    _confirming = False

    def allow_rounds(self) -> None:
        """For a start whose components have found their places. In a round they cannot move far."""
        self._loss_share = _FIRST_LOSS

    def step(self, iteration: int) -> Step:
        if self._confirming:
            return self._confirm(iteration)
        if iteration > 1 and self._loss_share and (step := self._round(iteration)):
            return step
        return super().step(iteration)

    def _round(self, iteration: int) -> Step | None:
        """Returns None, and leaves the model as it was, if the round is no use."""
        whole = self.model
        tensor = whole.swept_tensor
        assert isinstance(tensor, SparseTensor | DiskTensor)
        explained = self._last.explained
        # Where the fit is close, what is left out must be small beside the error too.
        closeness = min((self.data.squared_norm - explained) / explained, 1) if explained > 0 else 0
        cut = choose_cut(tensor, whole, explained, self._loss_share * closeness)
        most = _FIRST_SHARE if self._loss_share == _FIRST_LOSS else _LATER_SHARE
        if not 0 < cut.share <= most:
            self._loss_share = 0.0
            return None
        is_last = self._loss_share < _LAST_LOSS * self._tol
        self._loss_share = 0.0 if is_last else self._loss_share / _REFINEMENT

        whole.release_spare()
        self.model = whole.from_part(self._converged_on(working_set(tensor, whole, cut)))
        if self._incomplete:
            self.model.fill_in()
        self.overshoot = 0.0
        now = self._sweep(iteration)
        if not self._score(now) > self._score(self._last):
            self.model = whole
            return None
        self._start_afresh(now)
        self.has_settled = True
        # With entries kept out, it is their error that ends the run.
        self._confirming = is_last and not self._incomplete
        return self._outcome(now)._replace(converged=False)

    def _converged_on(self, part: SparseTensor | DiskTensor) -> ScaledModel:
        inner = copy.copy(self)
        inner.model = self.model.on_part(part)
        inner._loss_share = 0.0
        inner._incomplete = False  # any guesses stay as they are
        inner._in_float32 = False  # it keeps to the dtype of the part
        inner._start_afresh(Totals(0.0, 0.0))
        Attempt(inner).run_within_a_step(_MOST_SWEEPS)
        return inner.model

    def _start_afresh(self, last: Totals) -> None:
        self._last = last
        self._extrapolation = Extrapolation()
        self._needs_float64 = False

    def _confirm(self, iteration: int) -> Step:
        self._confirming = False
        self._needs_float64 = True
        before = self._progress(self._last)
        least = self._extrapolation.least_change(before, self._tol, thorough=self.thorough)
        step = super().step(iteration)
        return step._replace(
            converged=abs(self._progress(self._last) - before) <= _SETTLING_ALLOWANCE * least
        )

    def state(self) -> dict[str, Tensor]:
        numbers = {"loss_share": self._loss_share, "confirming": self._confirming}
        numbers["has_settled"] = self.has_settled
        return super().state() | as_state(numbers)

    def restore(self, state: dict[str, Tensor]) -> None:
        super().restore(state)
        if "loss_share" in state:  # earlier releases had no rounds
            numbers = stored_numbers(state, ["loss_share", "confirming", "has_settled"])
            self.has_settled = bool(numbers["has_settled"])
            self._loss_share = numbers["loss_share"]
            self._confirming = bool(numbers["confirming"])
