"""`init="auto"` for counts: splits every component, then merges the pairs that cost least.

Annealing gives each part of the tensor components in proportion to its number of events. So a large
cluster gets several components that are alike, while small clusters must share one, and no update
can separate them. The remedy follows the split and merge moves of Ueda, Nakano, Ghahramani and
Hinton (2000) for mixtures.
"""

import functools
import math

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype, wide_sum
from ...objective.losses import FLOOR
from ...support.arithmetic import as_divisor
from ...tensors.ownership import Ownership
from ..driver.restarts import derived_seed
from ..starts.initial import Start
from .poisson import Poisson

# After a split, the halves of the components get this many sweeps to move apart.
_SWEEPS_TO_PART = 12
# A model gets this many sweeps, after annealing or merging, before its loss is compared.
_SWEEPS_TO_SETTLE = 4
# The search runs at most this many rounds of splitting and merging.
_MAX_ROUNDS = 6
# Another round follows if this one lowered the loss by more than this for each event.
_LEAST_GAIN = 2e-3
# The cost of a merge is estimated on at most this many entries.
_SAMPLE = 1 << 13
# A component may merge with any of this many that are most like it.
_PARTNERS = 2
# The stream of random numbers for the search; see `derived_seed`.
_STREAM = 3


class SearchedPoisson(Poisson):
    """Follows the annealing with rounds of splitting and merging, for as long as they gain."""

    def _anneal(self) -> None:
        super()._anneal()
        rank = self.factors[0].shape[1]
        if rank == 1 or not self.data.stored.nnz or self.data.must_hurry():
            return
        loss = self.settle(_SWEEPS_TO_SETTLE)
        for number in range(_MAX_ROUNDS):
            seed = derived_seed(self._seed, _STREAM, number)
            wide = self._solver_of(self._halves(seed))
            wide.settle(_SWEEPS_TO_PART)
            if self.data.must_hurry():
                break
            merged = self._solver_of(self._merged(wide.factors, rank, seed))
            del wide
            gain = loss - merged.settle(_SWEEPS_TO_SETTLE)
            if gain > 0:
                self.factors = merged.factors
                loss -= gain
            if not gain > _LEAST_GAIN * self._count() or self.data.must_hurry():
                break

    def _solver_of(self, factors: list[Tensor]) -> Poisson:
        whole = [self.with_all_rows(mode, factor) for mode, factor in enumerate(factors)]
        solver = Poisson(self.data, Start(whole[0].new_ones(whole[0].shape[1]), whole), 0.0)
        solver.ridge = self.ridge
        return solver

    def _halves(self, seed: int) -> list[Tensor]:
        """Shares each entry of each factor at random between two components."""
        halves = []
        for mode, factor in enumerate(self.factors):
            (shares,) = self.data.held.uniform(
                derived_seed(seed, mode), 0.0, factor, factor.shape[1], [mode]
            )
            first = shares.mul_(factor)
            halves.append(torch.cat([first, factor - first], 1))
        return halves

    def _merged(self, factors: list[Tensor], rank: int, seed: int) -> list[Tensor]:
        """Merges pairs of components, the cheapest first, until `rank` are left."""
        group = self.data.group
        sums = [group.sum(wide_sum(factor, 0)) for factor in factors]
        events = functools.reduce(torch.mul, sums)
        # Each column now holds the component's events by row, so a merge adds two columns.
        counts = [
            f * (events / as_divisor(s)).to(f.dtype) for f, s in zip(factors, sums, strict=True)
        ]
        values, sampled = self.data.sample(_SAMPLE, seed, counts)
        while (excess := counts[0].shape[1] - rank) > 0:
            pairs = _alike_pairs(counts, self.data.held)
            events = group.sum(wide_sum(counts[0], 0))
            costs = _merging_costs(events, sampled, values, pairs, self.data.implicit_zeros)
            costs = group.sum(costs).cpu()
            # A merge changes the costs of others, so only half of the excess goes at a time.
            kept, absorbed = _disjoint(pairs[:, costs.argsort(stable=True)], math.ceil(excess / 2))
            left = sorted(set(range(rank + excess)).difference(absorbed))
            for matrices in (counts, sampled):
                for mode, matrix in enumerate(matrices):
                    matrix[:, kept] += matrix[:, absorbed]
                    matrices[mode] = matrix[:, left]
        return [counts[0], *(_as_shares(matrix, self.data.held) for matrix in counts[1:])]


def _as_shares(matrix: Tensor, ownership: Ownership) -> Tensor:
    return matrix / as_divisor(ownership.column_sums(matrix))


def _alike_pairs(counts: list[Tensor], ownership: Ownership) -> Tensor:
    """Pairs each component with those whose distribution over the cells overlaps its own most."""
    roots = (_as_shares(matrix, ownership).sqrt_() for matrix in counts)
    by_mode = (ownership.group.sum(in_widest_dtype(root.T @ root)) for root in roots)
    overlaps = functools.reduce(torch.mul, by_mode).cpu()
    partners = overlaps.fill_diagonal_(-1).topk(min(_PARTNERS, len(overlaps) - 1)).indices
    is_pair = torch.zeros_like(overlaps, dtype=torch.bool).scatter_(1, partners, True)
    return (is_pair | is_pair.T).triu(1).nonzero().T


def _merging_costs(
    events: Tensor, sampled: list[Tensor], values: Tensor, pairs: Tensor, zeros_count: bool
) -> Tensor:
    """Returns how much the loss on some entries would rise by merging each of the (2, n) pairs.

    Args:
        events: the number of events that each component has.
        sampled: for each mode, an (entries, rank) matrix: each component's events in the slice of
            each sampled entry.
        values: the counts of the sampled entries, times their weights.
        pairs: the numbers of the two components of each merge.
        zeros_count: whether the unstored cells are zeros that count in the loss.
    """
    first, second = pairs.to(values.device)
    events = events[:, None]
    joint_events = events[first] + events[second]
    terms, joint_terms = events, joint_events
    for matrix in sampled:
        rows = in_widest_dtype(matrix).T.contiguous()
        terms = terms * (rows / as_divisor(events))
        joint_terms = (rows[first] + rows[second]).div_(as_divisor(joint_events)).mul_(joint_terms)
    model = terms.sum(0)
    merged = (model - terms[first] - terms[second]).clamp_(min=0).add_(joint_terms)
    # A merge keeps the model's sum over all cells, but not that over the stored ones.
    change = 0 if zeros_count else merged.sum(1) - model.sum()
    ratios = merged.add_(FLOOR).div_(model + FLOOR)
    return change - ratios.log_() @ in_widest_dtype(values)


def _disjoint(pairs: Tensor, count: int) -> tuple[list[int], list[int]]:
    """Of the first `count` pairs, takes those that share no component with an earlier one."""
    firsts: list[int] = []
    seconds: list[int] = []
    for first, second in pairs.T[:count].tolist():
        if {first, second}.isdisjoint(firsts + seconds):
            firsts.append(first)
            seconds.append(second)
    return firsts, seconds
