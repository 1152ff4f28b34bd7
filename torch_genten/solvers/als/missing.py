"""Checks the `missing` argument of `cp_als`, and marks those cells of the tensor as unknown."""

import math
from collections.abc import Container

import numpy as np
import torch
from torch import Tensor

from ...kernels.bounds import check_bounds
from ...support import checks
from ...support.alerts import warn
from ...support.interfaces import Coordinates
from ...support.process_group import ProcessGroup
from ...tensors import PreparedTensor
from ...tensors.arrays import as_indices
from ...tensors.base import SolverTensor
from ...tensors.coo import Coo, checked_coo
from ...tensors.dense import DenseTensor
from ...tensors.incomplete import IncompleteTensor
from ..data import Input, solver_tensor
from ..memory import check_memory


def with_missing_cells(
    x: Input,
    missing: Coordinates | None,
    masked: Tensor | None,
    rank: int,
    whole_modes: Container[int],
) -> SolverTensor:
    """Converts a user's tensor to a solver's, with the listed and the masked cells unknown.

    A slice whose cells are all unknown gets a warning, except in the `whole_modes`, where the
    caller deals with it.
    """
    whole: Coo | SolverTensor
    if isinstance(x, PreparedTensor):
        whole = x._in_memory("missing", rank)
    elif isinstance(x, Tensor) and checks.is_dense(x):
        whole = DenseTensor.of(x)
    else:
        whole = checked_coo(x).widened()
    check_memory(whole, rank)
    lists = [] if missing is None else [checked_cells(missing, whole.shape, whole.device)]
    unknown = torch.cat(lists if masked is None else [*lists, masked.nonzero().T], 1)
    if not unknown.shape[1]:
        return solver_tensor(x, rank)
    tensor = IncompleteTensor.of(whole, unknown, rank)
    review_unknown_cells(tensor.unknown, tensor.shape, tensor.group, whole_modes)
    return tensor


def checked_cells(missing: Coordinates, shape: tuple[int, ...], device: torch.device) -> Tensor:
    form = f"({len(shape)}, n), one column for each unknown cell"
    try:
        indices = torch.as_tensor(as_indices(_stacked(missing)))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"missing must be coordinates of shape {form}") from None
    if indices.dtype == torch.bool:
        raise TypeError("missing must be coordinates, not flags; pass flags.nonzero().T")
    checks.check_dense("missing", indices, 2, form)
    if len(indices) != len(shape):
        raise ValueError(f"missing must have shape {form}, but it has shape {tuple(indices.shape)}")
    if indices.numel():
        checks.check_index_dtype("missing", indices)
    indices = indices.to(device, torch.int64)
    try:
        check_bounds(indices, shape)
    except IndexError as error:
        raise IndexError(f"in missing, {error}") from None
    return indices


def _stacked(cells: Coordinates) -> Coordinates:
    """Makes one array of the tuple that NumPy's `nonzero` returns."""
    if isinstance(cells, tuple) and all(isinstance(rows, np.ndarray) for rows in cells):
        return np.stack([np.asarray(rows) for rows in cells])
    return cells


def check_some_are_known(unknown_cells: int, shape: tuple[int, ...]) -> None:
    if unknown_cells == math.prod(shape):
        raise ValueError(
            "missing lists every cell of x, or all have a weight of 0, which leaves nothing to fit"
        )


def review_unknown_cells(
    unknown: Tensor, shape: tuple[int, ...], group: ProcessGroup, skipped_modes: Container[int] = ()
) -> None:
    """Raises an error if every cell is unknown, and warns if whole slices are.

    `unknown` has this process's unknown cells. No cell may be listed twice, or by two processes.
    """
    count = sum(group.gather(unknown.shape[1]))
    check_some_are_known(count, shape)
    for mode, (rows, length) in enumerate(zip(unknown, shape, strict=True)):
        slice_cells = math.prod(shape) // length
        if slice_cells > count or mode in skipped_modes:
            continue
        in_each = group.sum(rows.bincount(minlength=length))
        slices = (in_each == slice_cells).nonzero().flatten().tolist()
        if slices:
            warn(
                f"missing covers every cell of {_name_slices(slices)} of mode {mode}. There the "
                "factor's rows, and the model's values, mean nothing. "
                "If that mode has an order, as time does, the penalty Smooth fills them in."
            )


def _name_slices(slices: list[int]) -> str:
    others = f" and {len(slices) - 1:,} more" if len(slices) > 1 else ""
    return f"slice {slices[0]}{others}"
