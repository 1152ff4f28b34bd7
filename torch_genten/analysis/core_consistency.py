"""Core consistency, after Bro and Kiers (2003): whether a model's components need to interact."""

from typing import Any

import torch

from ..results import CPModel
from ..solvers.data import solver_tensor, take_array
from ..solvers.tucker.projections import project
from ..support.arithmetic import as_divisor
from ..tensors.dense import DenseTensor
from ..tensors.sparse import SparseTensor

# The core has rank ** order cells, and each of its fibers costs a pass over the tensor's entries.
_MOST_FIBERS = 1 << 12


def core_consistency(model: CPModel, x: Any) -> float | None:
    """Returns 100 if the best Tucker core for the model's factors is that of the CP model.

    It is None where it does not apply: unless the fit is by least squares on all cells alike, with
    three modes or more that are each at least as long as the rank.
    """
    rank = len(model.weights)
    order = len(model.factors)
    array = take_array(x)
    applies = (
        model._objective.runs_als
        and not (array.has_unknown_cells or model._gaps)
        and order > 2
        and rank <= min(model._shape)
        and rank ** (order - 1) <= _MOST_FIBERS
    )
    tensor = solver_tensor(array.x, rank) if applies else None
    if not isinstance(tensor, SparseTensor | DenseTensor):
        return None
    # With its weights spread evenly over the factors, the model's core has ones on its diagonal.
    weights = model.weights.cpu().double()
    scales = as_divisor(weights.abs()) ** (1 / order)
    inverses = {
        mode: (torch.linalg.pinv(factor.cpu().double()).T / scales).to(model.weights).contiguous()
        for mode, factor in enumerate(model.factors)
    }
    unfolded = project(tensor, inverses, 0).transposed_times(inverses[0]).T
    core = unfolded.cpu().double().reshape([rank] * order).clone()
    core[(torch.arange(rank, device="cpu"),) * order] -= weights.sign()
    return 100 * (1 - float(core.square().sum()) / rank)
