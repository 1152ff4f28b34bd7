"""`prepare`: from a tensor, files or batches to a prepared tensor, in memory or on disk."""

import dataclasses
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from ..results.labels import labels_of_table
from ..support import checks
from ..support.alerts import warn
from ..support.interfaces import Array, Path, TensorLike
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
    x: TensorLike | Path | Sequence[Path] | Iterable[TensorLike | tuple[Array, Array]],
    *,
    algorithm: str = "auto",
    rank: int | None = None,
    folder: Path | None = None,
    memory: int | str | None = None,
) -> PreparedTensor:
    """Checks a sparse tensor once and lays it out for speed, in memory or on disk.

    Prepare a tensor to fit it several times, to compute many MTTKRPs of it, or to fit one that is
    larger than memory. The result is a snapshot: later changes to `x` do not reach it, and no
    gradient flows back to `x`. There is a warning if the values require a gradient, unless
    gradients are turned off.

    Args:
        x: The entries, in one of three forms. Entries with the same coordinate are added up.

            - A tensor: a dense or sparse one of torch, an array of NumPy, SciPy, pydata sparse,
              pyttb or xarray without a mask, or a prepared tensor to lay out anew. It may also be
              `(indices, values, shape)` with indices of shape (order, nnz), which serves shapes
              too large for torch, of 2**63 cells or more. A dense tensor loses its zeros, and an
              xarray its labels. A tensor from `from_table` keeps its labels.
            - The path of a sparse tensor's file, a list of such paths, or an earlier `folder`.
            - An iterable of batches, which are never all held at once unless they fit in memory.
              A batch is `(indices, values)`, or a tensor of the whole shape. If no batch states
              the shape, the largest indices give it.
        algorithm: The layout, and with it the kernel. `"packed"` is the fastest for repeated use,
            and is what `"auto"` chooses. `"blocked"` needs no preparation, and so suits a few
            calls. `"permuted"` keeps an order of the entries for each mode, and is meant for many
            threads and long modes. With `folder` or `memory`, only `"auto"` and `"packed"` are
            allowed.
        rank: The rank that will mostly be used, to which the layout is tuned. It is only a hint
            for speed: the result works at any rank.
        folder: A folder in which to keep the tensor on disk, so that `load` and the command can
            open it again without sorting. It must be new, be empty, or hold an earlier tensor,
            which is replaced once the new one is whole. A killed process may leave a
            `.genten-*.partial` folder beside it, which can be deleted. The folder remembers
            `memory`. With None, the tensor stays in memory if it fits there.
        memory: How much memory this call and a later fit may take, as a number of bytes or as text
            such as `"1.5GB"` or `"512MiB"`. A tensor on disk uses about half of it, and leaves half
            to the factors. Without `folder`, a tensor that needs more goes to a scratch file, which
            is freed with the result. With None, files and batches may take all that the machine
            has, and a tensor that is in memory stays there.

    Returns:
        The prepared tensor, which every solver takes.

    Raises:
        ValueError: If the indices, values and shape do not fit each other, `x` has masked cells, a
            file is damaged or holds no sparse tensor, or an option has a wrong value.
        TypeError: If `x` has none of these forms, its values are not real numbers, its batches mix
            float32 with float64, or an option has a wrong type.
        IndexError: If an index of a tensor or a batch lies outside the shape.
        FileExistsError: If `folder` is a file, or holds anything but an earlier tensor.
        OSError: If a file cannot be read, or the disk has too little room.

    Example:
        >>> x = genten.prepare(torch.eye(3).to_sparse(), rank=2)
        >>> x.shape, x.nnz
        ((3, 3), 3)

        Batches go to a folder, from which any later process can open the tensor:

        >>> batches = ((torch.tensor([[k], [0], [k]]), torch.ones(1)) for k in range(4))
        >>> x = genten.prepare(batches, folder="events", memory="100MB")
        >>> genten.load("events").shape
        (4, 1, 4)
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
        assert isinstance(x, PreparedTensor)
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
    """Returns a source of batches if `x` is paths or batches, and None if it is one tensor."""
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
    """Wraps the gathered entries as `Contents`.

    If the input was a prepared tensor, `earlier` has its dtype and its count of summed repeats.
    """
    dtype, merged = earlier or (found.dtype, 0)
    if isinstance(source, FileBatches):
        contents = source.contents(found.item, found.merged)
    else:
        contents = Contents(found.item, "batches", merged=merged + found.merged)
    contents.given_dtype = dtype
    return contents
