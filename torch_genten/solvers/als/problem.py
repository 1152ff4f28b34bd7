"""The `Problem` through which the driver runs `cp_als`: least squares on all cells."""

import functools
import math

import torch
from torch import Tensor

from ...objective import Objective
from ...results import CPModel
from ...support.arithmetic import gram_product
from ...tensors.base import SolverTensor, StoredTensor
from ...tensors.coo import Coo, without
from ...tensors.disk.tensor import DiskTensor
from ...tensors.incomplete import IncompleteTensor
from ...tensors.masked import MaskedTensor
from ...tensors.sharing.tensor import ShardedTensor
from ...tensors.sparse import SparseTensor
from ..cp.hashed_split import hashed_split, suits_hashing
from ..cp.held_out import choose_cells
from ..cp.problem import CpProblem
from ..cp.streamed_split import suits_streaming
from ..data import Data
from ..driver.restarts import Restart
from ..driver.run import Run
from ..driver.solver import Solver
from ..options import CpOptions
from ..penalised.learning import SliceInformation
from ..starts.initial import Start, check_fixed_signs
from .accelerated import AcceleratedAls, float32_copy
from .focused import FocusedAls, may_focus
from .replacement import replace_weakest
from .search import Search
from .solver import Als

# A run with `penalties` multiplies `tol` by this. A penalty chooses among models that fit almost
# equally well, and ALS moves between those slowly. At the usual `tol`, such runs ended up to a
# thousandth above their minimum.
_PENALISED_TOLERANCE = 0.01


class AlsProblem(CpProblem):
    """Chooses between plain and accelerated ALS, and proposes the starts of `refine`."""

    name = "cp_als"

    def __init__(
        self, data: Data, objective: Objective, options: CpOptions, run: Run[CPModel]
    ) -> None:
        super().__init__(data, objective, options, run)
        if options.holdout and not isinstance(
            data.tensor, StoredTensor | DiskTensor | ShardedTensor
        ):
            raise ValueError("holdout looks entries up, so x must have them in memory")
        self.rounds = options.refine
        # A checkpoint that lacks this setting was written by plain ALS, and must resume with it.
        self._accelerate = run.settings.get("accelerate", False)
        self._resumes = run.saved is not None
        if options.holdout:
            # A checkpoint that lacks this setting was split by a random permutation, and the
            # resumed run has to hold out the same entries.
            self._split(may_hash=run.settings.get("hashed_split", False))

    def _split(self, *, may_hash: bool) -> None:
        tensor = self.data.tensor
        share, rank = self.options.holdout, self.options.rank
        if isinstance(tensor, DiskTensor | ShardedTensor):
            return self._split_in_a_pass(tensor)
        is_large = suits_hashing(tensor.shape, tensor.nnz, share)
        if self.data.gaps or not (may_hash and isinstance(tensor, SparseTensor) and is_large):
            held = self.without_the_gaps(choose_cells(tensor, share, self.split_seed))
            return self.hold_out(held, IncompleteTensor.of(tensor, held.indices, rank))
        positions, held = self.data.compute(lambda: hashed_split(tensor, share, self.split_seed))
        self.hold_out(held, _masked(tensor, positions, held, rank), None, len(positions))

    def _split_in_a_pass(self, tensor: DiskTensor | ShardedTensor) -> None:
        positions, held = self.split_in_a_pass(with_zeros=True)
        rank = self.options.rank
        are_zeros_few = suits_streaming(tensor, self.options.holdout, hides_zeros=False)
        local = tensor.local if isinstance(tensor, ShardedTensor) else tensor
        with tensor.group.together():
            if are_zeros_few and not isinstance(local, IncompleteTensor):
                training, hidden = _masked(local, positions, held, rank), len(positions)
            else:
                known = local.coo("holdout") if isinstance(local, DiskTensor) else local
                training, hidden = IncompleteTensor.of(known, held.indices, rank), held.nnz
        whole = tensor.with_local(training) if isinstance(tensor, ShardedTensor) else training
        self.hold_out(held, whole, None, hidden)

    @functools.cached_property
    def _in_float32(self) -> SolverTensor | None:
        # A fixed factor would come back from float32 with its digits lost, and a user's penalty may
        # hold tensors in the dtype of x.
        if self.objective.fixed_modes or self.objective.custom_modes:
            return None
        return float32_copy(self.training, self.options.rank)

    def solver(self, restart: Restart) -> Solver[CPModel]:
        # A resumed run skips the search, since the checkpoint's state overwrites the start.
        if self._resumes or not self.searches(restart):
            return super().solver(restart)
        solver_from = functools.partial(self.solver_from, given_by_user=False)
        swept = self._in_float32 or self.training.tensor
        search = Search(self.training, swept, self.objective, self.options.rank, solver_from)
        return self.solver_after_search(self.data.compute(lambda: search.run(restart.seed)))

    def solver_after_search(self, start: Start) -> Solver[CPModel]:
        solver = self.solver_from(start, given_by_user=False)
        if isinstance(solver, FocusedAls) and start.weights is not None:
            solver.allow_rounds()
        return self.watched(solver)

    def solver_from(self, start: Start, *, given_by_user: bool = True) -> Solver[CPModel]:
        if self.options.nonnegative not in (True, False):  # True means the modes that are free
            check_fixed_signs(start, self.objective)
        is_plain_by_default = given_by_user and start.weights is not None
        if self._accelerate is False or (self._accelerate is None and is_plain_by_default):
            solver = Als(self.training, start, self.objective)
        else:
            tol = self.options.tol
            focuses = may_focus(self.training, self.objective, self.options.rank, tol)
            if self.objective.given and not focuses:
                tol *= _PENALISED_TOLERANCE
            kind = FocusedAls if focuses else AcceleratedAls
            solver = kind(self.training, start, self.objective, tol, self._in_float32)
        solver.thorough = self.is_searched
        return solver

    def slice_information(self, model: CPModel, mode: int) -> SliceInformation:
        shares = model.weights.new_ones(model._shape[mode])
        if isinstance(tensor := self.data.tensor, IncompleteTensor):
            shares -= tensor.unknown[mode].bincount(minlength=len(shares)) * (
                len(shares) / math.prod(tensor.shape)
            )
        if mode in self.data.gaps:
            shares[self.data.gaps[mode]] = 0
        return SliceInformation(gram_product(without(model.factors, mode)), shares.clamp_(min=0))

    def propose(self, model: CPModel, generator: torch.Generator) -> Solver[CPModel] | None:
        tensor = (self._accelerate is not False and self._in_float32) or self.training.tensor
        start = replace_weakest(self.training, tensor, self.objective, model, generator)
        return start and self.solver_after_search(start)


def _masked(
    tensor: SparseTensor | DiskTensor, positions: Tensor, held: Coo, rank: int
) -> IncompleteTensor:
    """Marks the stored entries at `positions` as unknown. `held` lists those entries first."""
    unknown = held.indices[:, : len(positions)]
    if isinstance(tensor, DiskTensor) or MaskedTensor.suits(tensor):
        return MaskedTensor(tensor.shape, tensor, unknown, positions)
    return IncompleteTensor.of(tensor, unknown, rank)
