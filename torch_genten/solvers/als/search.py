"""`init="auto"` for least squares: gathers candidates of several kinds, and keeps the best.

On a sparse tensor, a component lives on a small block, which a random start finds only by luck. The
start is then put together from single components. On dense data the components overlap, and none
fits well without the others. There, whole starts (such as the SVD and a random one) are each run
for some sweeps, and the best is kept.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...objective import Objective
from ...results import CPModel
from ...support.arithmetic import times_power_of_two
from ...tensors.base import SolverTensor
from ...tensors.dense import DenseTensor
from ...tensors.incomplete import IncompleteTensor
from ...tensors.sharing.tensor import ShardedTensor
from ..data import Data
from ..driver.loop import Attempt
from ..driver.solver import Solver
from ..starts.candidates import gather_candidates, is_sparse
from ..starts.initial import Start, make_start
from ..starts.pruning import regular_inverse, select
from .solver import Als

# The constants here were chosen on CoDEx-S and -M, ICEWS14, DBpedia50, MovieLens, Python's source
# text, and planted blocks. Settings near them gave fits within about 1%.

# A random start gets this many sweeps before its components compete with the candidates. After only
# two, its broad components still lose to those that were grown from fibers.
_RANDOM_SWEEPS = 3
# A candidate keeps this much of the component that it replaces, so that no two are exactly alike.
_TRACE = 1e-3
# The ridge with which the weights of the chosen components are fitted by least squares.
_WEIGHT_RIDGE = 1e-3
# The weights of the random start begin at this share of the tensor's norm.
_FIRST_WEIGHT = 1e-3
# A sparse tensor with at most this many cells also tries the SVD start.
_SMALL_CELLS = 1 << 18
# Whole starts are first compared after this many sweeps.
_SHORT_TRIAL = 10
# A start that beats the SVD in the short trial must beat it again after this many sweeps.
_LONG_TRIAL = 100
# If `Data.work`, the cost of a pass, is above this, skip the long trial and the random start.
_MAX_TRIAL_WORK = 1 << 26
# Another start replaces the SVD only if its loss is lower by this share of the SVD's loss, or of
# what the SVD explains if that is less.
_LEAST_LEAD = 5e-3
# That difference must also exceed this many rounding errors in the tensor's sum of squares.
_ROUNDINGS = 16


class Search:
    """Finds a start of this rank for the data.

    Args:
        swept: the tensor of `data`, or a copy of it in float32.
        make_solver: makes the solver with which a whole start is tried.
    """

    def __init__(
        self,
        data: Data,
        swept: SolverTensor,
        objective: Objective,
        rank: int,
        make_solver: Callable[[Start], Solver[CPModel]],
    ) -> None:
        self._data = data
        self._swept = swept
        self._objective = objective
        self._rank = rank
        self._make_solver = make_solver

    def run(self, seed: int) -> Start:
        tensor = self._data.tensor
        sparse = is_sparse(tensor)
        known = tensor.stored if isinstance(tensor, IncompleteTensor) else tensor
        is_small = math.prod(tensor.shape) <= _SMALL_CELLS
        takes_svd = is_small or not sparse or isinstance(known, DenseTensor)
        if not (takes_svd and tensor.is_in_memory):
            # Without a constraint, a matrix has no poor local minima, so a random start is enough.
            # A start that is made of fibers could lie on a saddle point.
            is_matrix = sum(length > 1 for length in tensor.shape) <= 2
            if is_matrix and not self._objective.nonnegative_modes:
                return make_start(tensor, self._rank, "random", seed)
            return self._from_components(seed)
        starts = [self._from_svd(seed)]
        if sparse:
            starts.append(self._from_components(seed))
        # Each process knows only its own work, but all of them must take the same decision.
        (is_costly,) = tensor.group.any(self._data.work > _MAX_TRIAL_WORK)
        if not is_costly:
            starts.append(make_start(tensor, self._rank, "random", seed))
        for sweeps in (_SHORT_TRIAL,) if is_costly else (_SHORT_TRIAL, _LONG_TRIAL):
            starts = self._survivors(starts, sweeps)
        return starts[-1]

    def _rough_model(self, seed: int) -> CPModel:
        """Sweeps a random start a few times, at the solver's scale and with no penalty."""
        start = make_start(self._swept, self._rank, "random", seed)
        objective = Objective.of(len(start.factors), 0.0, self._objective.nonnegative_modes)
        als = Als(self._data._replace(exponent=0), start, objective, self._swept)
        del start
        # A random start explains next to nothing. If its weights are small too, the first update's
        # columns stay in a safe range, and need no extra pass to rescale them.
        als.model.weights *= _FIRST_WEIGHT
        for sweep in range(_RANDOM_SWEEPS):
            als.step(sweep + 1)
        return als.snapshot()

    def _from_svd(self, seed: int) -> Start:
        tensor = self._data.tensor
        if tensor.has_unknown_cells:
            assert isinstance(tensor, IncompleteTensor | ShardedTensor)
            # Fill the unknown cells from a rough model. If the data lie far from 0, zeros in those
            # cells would be the strongest pattern that the SVD finds.
            weights, own = self._rough_model(seed)
            cells, factors = tensor.ownership.lookup(tensor.unknown)(own)
            tensor = tensor.filled(CPModel(weights, list(factors)).predict(cells))
        return make_start(tensor, self._rank, "svd", seed)

    def _from_components(self, seed: int) -> Start:
        """Picks the best components among a rough model's and the candidates grown from seeds."""
        tensor = self._swept
        rank = self._rank
        signed = self._objective.signed_modes
        weights, factors = self._rough_model(seed)
        generator = torch.Generator().manual_seed(seed)
        nonnegative = self._objective.nonnegative_modes
        candidates = gather_candidates(tensor, (weights, factors), nonnegative, generator)
        gram = candidates.gram_with(factors)
        # After a sweep the residual is orthogonal to the model's components. So their inner
        # products with the tensor follow from the Gram matrix, with no pass over the tensor.
        swept = gram[:rank, :rank] @ weights.cpu().double()
        overlaps = torch.cat([swept, candidates.overlaps.double()])
        chosen = select(gram, overlaps, rank, signed=bool(signed), fitted=rank)
        chosen = tensor.group.from_leader(chosen)
        newcomers = [number for number in chosen if number >= rank]
        columns = sorted(set(range(rank)).difference(chosen))
        members = list(range(rank))
        for column, number in zip(columns, newcomers, strict=True):
            members[column] = number
        multiples = weights.new_tensor([1 if number < rank else _TRACE for number in members])
        for factor in factors:
            factor.mul_(multiples)
        candidates.add_to(factors, [number - rank for number in newcomers], columns)
        fitted = regular_inverse(gram[members][:, members], _WEIGHT_RIDGE) @ overlaps[members]
        return weighted_start(self._data, fitted, factors, signed)

    def _survivors(self, starts: Sequence[Start], sweeps: int) -> list[Start]:
        """Returns the first start, and then the best of the others if that is clearly better."""
        if len(starts) == 1:
            return list(starts)
        first, *others = losses = [self._trial(start, sweeps) for start in starts]
        total = times_power_of_two(math.sqrt(self._data.squared_norm), self._data.exponent)
        total *= total
        rounding = _ROUNDINGS * torch.finfo(self._swept.dtype).eps * total
        lead = max(_LEAST_LEAD * min(first, total - first), rounding)
        if not min(others) < first - lead:
            return [starts[0]]
        return [starts[0], starts[losses.index(min(others))]]

    def _trial(self, start: Start, sweeps: int) -> float:
        """Returns a start's loss after some sweeps. The real run begins from the start again."""
        *_, last = Attempt(self._make_solver(start)).iterate(sweeps)
        return last.loss


def weighted_start(
    data: Data, weights: Tensor, factors: list[Tensor], signed_modes: Sequence[int]
) -> Start:
    """Makes a start from weights at the solver's scale, and moves their signs into a factor."""
    like = data.tensor.like
    weights = times_power_of_two(weights, data.exponent).to(like.dtype).to(like.device)
    if signed_modes and (weights < 0).any():
        factors[signed_modes[0]] *= torch.where(weights < 0, -1, 1)
    return Start(weights.abs(), factors)
