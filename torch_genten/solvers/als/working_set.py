"""Chooses the nonzeros that carry nearly all of what a model explains.

Least squares sees the data only through the sum of x · m over the nonzeros, where m is the model's
value. On a real sparse tensor, most nonzeros and most rows add next to nothing to that sum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import new_empty
from ...tensors.coo import Coo
from ...tensors.layouts.planning import lay_out
from ...tensors.sparse import SparseTensor
from .model import ScaledModel

# So many nonzeros, evenly spaced in the layout, stand for all.
_SAMPLE = 1 << 13


class Cut(NamedTuple):
    """A working set has the nonzeros whose |x · m| is above `least`, about a `share` of all."""

    least: float
    share: float


def choose_cut(tensor: SparseTensor, model: ScaledModel, lost: float) -> Cut:
    """Finds the cut below which |x · m| adds up to about `lost`."""
    count = min(_SAMPLE, tensor.nnz)
    positions = torch.arange(count, device=tensor.device) * tensor.nnz // count
    sample = tensor.in_held_rows(positions)
    scores = _scores(sample, model).cpu().sort().values
    # The few large scores would make any sum over a sample noisy, but this one has none of them.
    left_out = int((scores.cumsum(0) <= lost * count / tensor.nnz).sum())
    least = float(scores[left_out - 1]) if left_out else 0.0
    return Cut(least, float((scores > least).sum()) / count)


def working_set(tensor: SparseTensor, model: ScaledModel, cut: Cut) -> SparseTensor:
    """Lays out the nonzeros above the cut. Its rows are numbered as in the model's matrices."""
    entries = tensor.in_held_rows()
    kept = (_scores(entries, model) > cut.least).nonzero().squeeze(1)
    return lay_out(entries.select(kept), "auto", len(model.weights))[0]


def _scores(entries: Coo, model: ScaledModel) -> Tensor:
    scores = new_empty(entries.values, entries.nnz)
    matrices, weights = model.padded()
    kernels_for(entries.device).cp_values(entries.indices, matrices, weights, scores)
    return scores.mul_(entries.values).abs_()
