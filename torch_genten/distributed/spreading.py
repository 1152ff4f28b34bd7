"""Turns the shards that the processes were given into one tensor that they share."""

import os
from typing import Any

import torch
from torch import Tensor

from ..io.file_batches import FileBatches
from ..io.preparing import as_batches
from ..io.shards import Shard
from ..kernels.allocation import check_fits
from ..solvers.als.missing import checked_cells, review_unknown_cells
from ..solvers.data import check_summed_repeats
from ..solvers.memory import check_lengths_are_positive, model_bytes
from ..solvers.options import CpOptions
from ..support import checks
from ..tensors import PreparedTensor
from ..tensors.arrays import convert, without_zeros
from ..tensors.coo import Coo, checked_coo
from ..tensors.disk.budget import Budget
from ..tensors.disk.parts import CPU
from ..tensors.disk.tensor import DiskTensor
from ..tensors.incomplete import IncompleteTensor
from ..tensors.layouts.planning import lay_out
from ..tensors.sharing.dealing import Dealer, redistribute
from ..tensors.sharing.tensor import Local, ShardedTensor
from ..tensors.sparse import SparseTensor
from .processes import DistributedGroup


def device_of(given: Any) -> torch.device:
    parts = given if isinstance(given, tuple | list) else [given]
    return next((part.device for part in parts if isinstance(part, Tensor | PreparedTensor)), CPU)


def take_shard(given: Any, options: CpOptions, budget: Budget, group: DistributedGroup) -> Shard:
    """Checks a user's `shard`, and reads it if it is files or batches."""
    with group.together():
        source = as_batches(given, budget, group)
    is_files = isinstance(source, FileBatches)
    files = list(map(os.path.basename, source.paths)) if isinstance(source, FileBatches) else None
    kind = "files" if is_files else "a tensor" if source is None else "batches"
    group.check_same({"shard": kind, "the list of files": files})
    if source is not None:
        return Shard.spooled(source, budget, group)
    with group.together():
        return Shard.of(_entries_of(given, options))


def _entries_of(given: Any, options: CpOptions) -> Coo | DiskTensor:
    array = convert(given, PreparedTensor)
    if options.unstored == "missing" and checks.is_dense(array.x):
        raise TypeError("shard must be sparse, since the cells that it lacks are to be unknown")
    x = array.x if options.unstored == "missing" else without_zeros(array)
    check_summed_repeats(x, options.merging)
    if not isinstance(x, PreparedTensor):
        return checked_coo(x)
    return x._tensor if isinstance(x._tensor, DiskTensor) else x._tensor.coo()


def check_room(
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    options: CpOptions,
    group: DistributedGroup,
) -> None:
    """Raises `MemoryError` if the factors will not fit.

    Each machine must hold its processes' shares of them. A process that gathers or writes the whole
    model must have room for that too.
    """
    size, rank = checks.working_dtype(dtype).itemsize, options.rank
    (has_callback,) = group.any(options.callback is not None)
    with group.together():
        check_lengths_are_positive(shape)
        what = f"rank {rank} on shape {shape}"
        share = model_bytes([length // group.size for length in shape], rank, size)
        check_fits(f"this machine's share of {what}", group.neighbours * share, device)
        writes = group.is_leader and (options.gather or options.checkpoint)
        if writes or has_callback or options.gather == "all":
            what = f"the whole model of {what}, which this process is to get or to write,"
            check_fits(what, share + sum(shape) * rank * size, device)


def unknown_cells(
    options: CpOptions, shape: tuple[int, ...], dealer: Dealer, group: DistributedGroup
) -> Tensor | None:
    """Sends each cell in any process's `missing` to the process whose box contains it.

    Returns the cells that arrive here, or None if no process has listed any.
    """
    with group.together():
        none = torch.zeros(len(shape), 0, dtype=torch.int64, device=CPU)
        cells = none if options.missing is None else checked_cells(options.missing, shape, CPU)
    if not group.any(cells.shape[1] > 0)[0]:
        return None
    marks = torch.zeros_like(cells[0], dtype=torch.uint8)
    return redistribute(Coo(cells, marks, shape), dealer, group).indices


def shared_tensor(
    part: Coo | DiskTensor,
    options: CpOptions,
    device: torch.device,
    group: DistributedGroup,
    algorithm: str = "auto",
    unknown: Tensor | None = None,
) -> ShardedTensor:
    """Lays out the cells that have been dealt to this process, for the solver of these options."""
    group.check_same({"the device": device.type})
    group.warn_of_a_detour()
    local: Local
    with group.together():
        if isinstance(part, DiskTensor) and unknown is None:
            local = part.to(device)
        else:
            coo = part.coo("missing") if isinstance(part, DiskTensor) else part
            coo = Coo(coo.indices.to(device), coo.values.to(device), coo.shape)
            if unknown is not None:
                local = IncompleteTensor.of(coo, unknown.to(device), options.rank)
            elif options.is_least_squares_on_all_cells:
                local, _ = lay_out(coo, algorithm, options.rank)
            else:
                local = SparseTensor.unpacked(coo.compact_copy())
    tensor = ShardedTensor.of(local, group)
    if unknown is not None:
        review_unknown_cells(tensor.unknown, tensor.shape, group)
    return tensor
