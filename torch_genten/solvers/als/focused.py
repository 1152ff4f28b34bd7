"""Accelerated ALS that does most of its sweeps on a subset of the nonzeros.

That subset, the *working set*, has the nonzeros that matter most to the model. `working_set.py`
chooses it.
"""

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

# Use a working set only if the number of nonzeros times the rank is at least this. For a smaller
# problem, laying the set out costs as much time as it saves.
_MIN_WORK = 1 << 24
# The nonzeros that the first round leaves out carry this share of what the model explains.
_FIRST_LOSS = 0.02
# Each later round divides that share by this.
_REFINEMENT = 20
# The last round is the first one in which that share is less than this many times `tol`.
_LAST_LOSS = 150
# The rounds are given up if the first working set would have more than this share of the nonzeros.
_FIRST_SHARE = 0.3
# They are also given up if a later working set would have more than this share.
_LATER_SHARE = 0.5
# A round runs at most this many sweeps on its working set.
_MOST_SWEEPS = 60
# The sweep that confirms convergence also refits the rows that the last working set left out. That
# gain dies away fast, so the sweep may gain this many times as much as `tol` allows.
_SETTLING_ALLOWANCE = 10


def may_focus(data: Data, objective: Objective, rank: int, tol: float) -> bool:
    """Says whether a working set could serve this problem."""
    tensor = data.tensor
    is_large = tensor.nnz * rank >= _MIN_WORK
    has_entries = isinstance(tensor, SparseTensor | DiskTensor | MaskedTensor)
    needs_all_rows = objective.fixed_modes or objective.undropped_modes or objective.custom_modes
    return has_entries and is_large and tol > 0 and not needs_all_rows


class FocusedAls(AcceleratedAls):
    """ALS whose iterations, after the first sweep, are *rounds* on growing working sets.

    A round converges on a working set, and ends with a plain sweep of the whole tensor, which lets
    the other rows back in. Its loss is therefore that of the whole tensor. After the last round,
    one more plain sweep may confirm the stop. If it does not, ordinary iterations follow.
    """

    # The share of what the model explains that the next round leaves out, or 0 for no more rounds.
    _loss_share = 0.0
    _confirming = False

    def allow_rounds(self) -> None:
        """Turns the rounds on, for a start whose components already lie where they belong.

        A round sees only the nonzeros where the model is large, so it cannot move a component far.
        """
        self._loss_share = _FIRST_LOSS

    def step(self, iteration: int) -> Step:
        if self._confirming:
            return self._confirm(iteration)
        if iteration > 1 and self._loss_share and (step := self._round(iteration)):
            return step
        return super().step(iteration)

    def _round(self, iteration: int) -> Step | None:
        """Runs one round. If it is of no use, returns None and leaves the model as it was."""
        whole = self.model
        tensor = whole.swept_tensor
        assert isinstance(tensor, SparseTensor | DiskTensor)
        explained = self._last.explained
        # Where the fit is close, what the working set leaves out must also be small compared with
        # the remaining error.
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
        # With `holdout`, the held-out error ends the run, so no sweep has to confirm convergence.
        self._confirming = is_last and not self._incomplete
        return self._outcome(now)._replace(converged=False)

    def _converged_on(self, part: SparseTensor | DiskTensor) -> ScaledModel:
        """Fits a copy of the model to a working set, and returns that copy."""
        inner = copy.copy(self)
        inner.model = self.model.on_part(part)
        inner._loss_share = 0.0
        # The values that stand in the unknown cells are not renewed during a round.
        inner._incomplete = False
        # The inner run stays in the dtype of the working set, and never switches to float64.
        inner._in_float32 = False
        inner._start_afresh(Totals(0.0, 0.0))
        Attempt(inner).run_within_a_step(_MOST_SWEEPS)
        return inner.model

    def _start_afresh(self, last: Totals) -> None:
        self._last = last
        self._extrapolation = Extrapolation()
        self._needs_float64 = False

    def _confirm(self, iteration: int) -> Step:
        """Sweeps the whole tensor in its own dtype, to test whether the rounds have converged."""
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
