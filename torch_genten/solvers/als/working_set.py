"""Chooses the nonzeros that carry nearly all of what a model explains.

Least squares sees the data only through the sum of x · m over the nonzeros, where m is the model's
value. On a real sparse tensor, most nonzeros and most rows add next to nothing to that sum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import new_empty
from ...kernels.plain.products import product_of_rows
from ...support.arithmetic import as_divisor
from ...tensors.coo import Coo
from ...tensors.disk.subsets import in_held_shape, subset
from ...tensors.disk.tensor import DiskTensor, Piece
from ...tensors.layouts.planning import lay_out
from ...tensors.sparse import SparseTensor
from .model import ScaledModel

# The cut is estimated from this many nonzeros, evenly spaced in the layout.
_SAMPLE = 1 << 13
# A weak component would die if the cut took its nonzeros. So one whose squared weight is below this
# share of what the average component explains is scored as if it explained that much.
_WEAK_SHARE = 0.05
# To that end, a weight is multiplied by at most this.
_MOST_BOOST = 1e12
# The nonzeros that are left out may carry at most this share of any one component's inner product
# with the tensor.
_MOST_OWN_LOSS = 0.25


class Cut(NamedTuple):
    """The rule that selects a working set: it keeps the nonzeros whose score |x · m| is high.

    Attributes:
        least: the score that a nonzero must exceed.
        share: the estimated share of all nonzeros that do.
        weights: the weights with which m is computed. Those of the weakest components are raised.
    """

    least: float
    share: float
    weights: Tensor


def choose_cut(
    tensor: SparseTensor | DiskTensor, model: ScaledModel, explained: float, loss: float
) -> Cut:
    """Finds the cut that leaves out a share `loss` of what the model has `explained`."""
    weak = _WEAK_SHARE * explained / len(model.weights)
    boosts = (weak / as_divisor(model.weights).square()).clamp(1, _MOST_BOOST)
    weights = model.weights * boosts
    count = min(_SAMPLE, tensor.nnz)
    positions = torch.arange(count, device=tensor.device) * tensor.nnz // count
    indices, values, _ = tensor.in_held_rows(positions)
    # For each sampled nonzero and each component, this is x times the component at unit weight.
    matrices, to_unit = model.padded(torch.ones_like(weights))
    terms = product_of_rows(indices.unbind(), matrices).mul_(to_unit).mul_(values[:, None])
    terms = terms[:, : len(weights)].cpu()
    scores, order = (terms @ weights.to(terms)).abs().sort()

    # Estimate what a cut loses from the scores below it. A sum of the scores above it would be
    # noisy, since a few large ones dominate that.
    stands_for = tensor.nnz / count
    within = scores.cumsum(0) * stands_for <= loss * explained
    own_losses = terms[order].cumsum(0).abs_() * stands_for
    overlaps = model.along_components().abs().maximum(model.weights).cpu()
    # A component of weight 0 has nothing to lose.
    within &= ((own_losses <= _MOST_OWN_LOSS * overlaps) | (model.weights.cpu() == 0)).all(1)
    left_out = int(within.cumprod(0).sum())
    # Put the cut between two scores, so that rounding cannot decide whether a nonzero is kept.
    least = float(scores[left_out - 1 : left_out + 1].mean()) if left_out else 0.0
    return Cut(least, float((scores > least).sum()) / count, weights)


def working_set(
    tensor: SparseTensor | DiskTensor, model: ScaledModel, cut: Cut
) -> SparseTensor | DiskTensor:
    """Lays out the nonzeros above the cut. Its rows are numbered as in the model's matrices."""
    matrices, weights = model.padded(cut.weights)
    rank, order = len(model.weights), len(tensor.shape)

    def above_the_cut(entries: Coo, factors: Sequence[Tensor]) -> Tensor:
        scores = new_empty(entries.values, entries.nnz)
        kernels_for(entries.device).cp_values(entries.indices, factors, weights, scores)
        return (scores.mul_(entries.values).abs_() > cut.least).nonzero().squeeze(1)

    if isinstance(tensor, SparseTensor):
        entries = tensor.in_held_rows()
        return lay_out(entries.select(above_the_cut(entries, matrices)), "auto", rank)[0]

    def choose(piece: Piece) -> Tensor:
        return above_the_cut(piece.coo, piece.box.rows_of(matrices))

    if cut.share * tensor.nnz <= tensor.budget.working_set_entries(order, tensor.dtype.itemsize):
        return lay_out(tensor.joined(tensor.selected(choose)), "auto", rank)[0]
    return subset(in_held_shape(tensor), choose, range(order), rank)
