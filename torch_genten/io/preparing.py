"""`prepare`: from a tensor, files or batches to a prepared tensor, in memory or on disk."""

import dataclasses
import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from ..results.labels import labels_of_table
from ..support import checks
from ..support.alerts import warn
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors import PreparedTensor, prepared
from ..tensors.arrays import convert, without_zeros
from ..tensors.coo import Coo, checked_coo
from ..tensors.disk.budget import Budget, parse_size
from ..tensors.disk.tensor import DiskTensor
from ..tensors.layouts.planning import ALGORITHMS
from .binary.folders import is_tensor_folder, read_folder, writing_folder
from .contents import Contents
from .file_batches import FileBatches
from .gathering import Gathered, describe_scratch, gather
from .user_batches import UserBatches, is_batch

Source = FileBatches | UserBatches


def prepare(
    x: Any,
    *,
    algorithm: str = "auto",
    rank: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    memory: int | str | None = None,
) -> PreparedTensor:
    """Checks a sparse tensor once and lays it out for repeated MTTKRP, in memory or on disk.

    Args:
        x: a sparse COO tensor; or `(indices, values, shape)` with indices of shape (order, nnz),
            which also serves shapes of 2**63 cells or more; or a prepared tensor, to lay out anew.
            Any array that `cp_als` takes will do, and of a dense one the zeros are left out. It may
            also be a file's path, a list of paths, or an iterable of batches, which are never held
            all at once unless they fit. A batch is `(indices, values)`, or a tensor of the whole
            shape in one of the forms above. Repeated coordinates add up. Later changes to `x` do
            not reach the result, and no gradient flows back to `x`: there is a warning if its
            values require one.
        algorithm: `"auto"`, `"blocked"`, `"permuted"` or `"packed"`. On disk it is `"packed"`.
        rank: the rank that will mostly be used. It is a hint for speed; any rank works.
        folder: where to keep the tensor on disk, so that `load` can open it again. It must be new,
            empty, or hold an earlier tensor, which is replaced once the new one is whole.
        memory: how much this call, and a fit, may take: a number of bytes, or text such as
            `"4GB"`. A tensor that needs more goes to a scratch file, which is freed with the
            result. For files and batches the default is all that the machine has.

    Returns:
        The prepared tensor, which every solver takes.

    Example:
        >>> batches = ((torch.randint(50, (3, 1000)), torch.ones(1000)) for _ in range(20))
        >>> x = genten.prepare(batches, memory="1MB")
        >>> genten.cp_als(x, 4, max_iter=3).factors[0].shape
        torch.Size([50, 4])
    """
    checks.check_choice("algorithm", algorithm, ALGORITHMS)
    rank = None if rank is None else checks.check_integer("rank", rank, 1)
    size = None if memory is None else parse_size("memory", memory)
    if not isinstance(folder, str | os.PathLike | None):
        raise TypeError(f"folder must be a path, but it is {folder!r}")
    may_use_disk = algorithm in ("auto", "packed")
    if not may_use_disk and (folder is not None or size is not None):
        raise ValueError(
            f"algorithm is {algorithm!r}, but with folder or memory it must be 'packed'"
        )
    if isinstance(x, str | os.PathLike) and is_tensor_folder(os.fspath(x)):
        x = read_folder(os.fspath(x), size).for_user()
    if folder is None and may_use_disk and isinstance(getattr(x, "_tensor", None), DiskTensor):
        return _with_budget(x, size)

    budget = Budget.of(size)
    source: Source | None = as_batches(x, budget)
    if source is None:
        if folder is None and size is None:
            return prepared.prepare_in_memory(x, algorithm=algorithm, rank=rank)
        source = _as_one_tensor(x)

    def announce(place: str) -> None:
        if size is None:
            warn(f"{describe_scratch(budget, place)}. Give folder= to choose a place, and keep it.")

    earlier = x._origin if isinstance(x, PreparedTensor) else None
    if folder is None:
        contents = _contents(gather(source, budget, rank, announce=announce), source, earlier)
    else:
        with writing_folder(os.fspath(folder)) as writer:
            found = gather(source, budget, rank, destination=(writer.parent, writer.store))
            contents = _contents(found, source, earlier)
            contents.labels = contents.labels or labels_of_table(x)
            writer.finish(contents)
        contents = read_folder(os.fspath(folder))
    if isinstance(contents.item, Coo):
        device = getattr(source, "device", None) or "cpu"
        moved = (
            contents.item.indices.to(device),
            contents.item.values.to(device),
            contents.item.shape,
        )
        result = prepared.prepare_in_memory(moved, algorithm=algorithm, rank=rank)
        result._dtype = contents.given_dtype or result._dtype
        result._summed_repeats += contents.merged
    else:
        result = contents.for_user().to(getattr(source, "device", None) or "cpu")
    return prepared.with_marks_of(x, result)


def _with_budget(x: PreparedTensor, size: int | None) -> PreparedTensor:
    assert isinstance(x._tensor, DiskTensor)
    tensor = x._tensor if size is None else dataclasses.replace(x._tensor, budget=Budget.of(size))
    return prepared.with_marks_of(x, PreparedTensor._on_disk(tensor, *x._origin))


def as_batches(x: Any, budget: Budget, group: ProcessGroup = ONE_PROCESS) -> Source | None:
    """Returns None unless `x` is files or batches."""
    if isinstance(x, str | os.PathLike):
        x = [x]
    if isinstance(x, tuple | list):
        if x and all(isinstance(item, str | os.PathLike) for item in x):
            return FileBatches(list(map(os.fspath, x)), budget.batch_entries, group=group)
        return UserBatches(x, group=group) if x and is_batch(x[0]) else None
    # An array of any library has a shape, and a table has columns.
    is_other = isinstance(x, Mapping | bytes) or hasattr(x, "shape") or hasattr(x, "columns")
    return UserBatches(x, group=group) if isinstance(x, Iterable) and not is_other else None


def _as_one_tensor(x: Any) -> UserBatches:
    if isinstance(x, PreparedTensor):
        tensor = x._tensor
        nothing = torch.zeros(len(x.shape), 0, dtype=torch.int32, device=x.device), tensor.like
        batches = itertools.chain([nothing], tensor.batches())
        return UserBatches(((*batch, x.shape) for batch in batches), x.nnz)
    coo = checked_coo(without_zeros(convert(x)))
    prepared.warn_of_a_dropped_gradient(x)
    return UserBatches([coo], coo.nnz)


def _contents(found: Gathered, source: Source, earlier: tuple[torch.dtype, int] | None) -> Contents:
    """`earlier` has the dtype and the summed repeats of a tensor that had been prepared before."""
    dtype, merged = earlier or (found.dtype, 0)
    if isinstance(source, FileBatches):
        contents = source.contents(found.item, found.merged)
    else:
        contents = Contents(found.item, "batches", merged=merged + found.merged)
    contents.given_dtype = dtype
    return contents
