"""Changes a tensor's values before a fit, and records how in its labels."""

from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor

from ..results.labels import Labels, TransformedLabels, transform_of
from ..support.arithmetic import as_divisor
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors.coo import Coo
from ..tensors.disk.tensor import USUAL_RANK, DiskTensor

Item = TypeVar("Item", Coo, DiskTensor, Coo | DiskTensor)


def transform(
    item: Item,
    labels: Labels,
    log1p: bool,
    scale: str | None,
    divisors: list[float] | None = None,
    group: ProcessGroup = ONE_PROCESS,
) -> tuple[Item, Labels]:
    """Takes log(1 + value), and then scales each slice of a mode. Repeats must have been merged.

    Args:
        item: this process's entries. If they are on disk, the result is written to scratch.
        scale: the name of that mode.
        divisors: one for each slice. By default they are the slices' norms.
    """
    if not log1p and scale is None:
        return item, labels
    with group.together():
        if transform_of(labels):
            raise ValueError("the values have been transformed already")
        if scale is not None and scale not in labels:
            raise ValueError(f"scale is {scale!r}, but the modes are {list(labels)}")
    mode = None if scale is None else list(labels).index(scale)

    def logged(coo: Coo) -> Coo:
        coo = coo if coo.values.is_floating_point() else coo._replace(values=coo.values.double())
        return _log1p(coo, labels) if log1p else coo

    if mode is not None and not divisors:
        norms = _slice_norms(map(logged, _batches(item)), mode, item, group)
        divisors = as_divisor(norms).tolist()
    by_slice = torch.tensor(divisors or [], dtype=torch.float64, device=item.device)

    def changed(coo: Coo) -> Tensor:
        values = logged(coo).values
        return values if mode is None else (values / by_slice[coo.indices[mode]]).to(values.dtype)

    with group.together():
        if isinstance(item, DiskTensor):
            held = (coo._replace(values=changed(_whole(item, coo))) for coo in item.held_batches())
            item = item.rewritten(held, item.shape, item.rows, USUAL_RANK)
        else:
            item = item._replace(values=changed(item))
    record = {"log1p": log1p, "scale": scale, "divisors": None if mode is None else divisors}
    return item, TransformedLabels(labels, record)


def _whole(tensor: DiskTensor, held: Coo) -> Coo:
    return tensor.in_full_rows(held._replace(indices=held.indices.clone()))


def _batches(item: Coo | DiskTensor) -> Iterable[Coo]:
    return [item] if isinstance(item, Coo) else map(item.in_full_rows, item.held_batches())


def _log1p(coo: Coo, labels: Labels) -> Coo:
    if (coo.values <= -1).any():
        position = int((coo.values <= -1).nonzero()[0])
        pairs = zip(labels.values(), coo.coordinate(position), strict=True)
        cell = tuple(rows[row] for rows, row in pairs)
        raise ValueError(f"log1p needs values above -1, but {cell} has {coo.values[position]:g}")
    return coo._replace(values=coo.values.log1p())


def _slice_norms(
    batches: Iterable[Coo], mode: int, item: Coo | DiskTensor, group: ProcessGroup
) -> Tensor:
    """Returns each slice's norm. Squares are taken of scaled values, so that none overflows."""
    norms = torch.zeros(item.shape[mode], dtype=torch.float64, device=item.device)
    with group.together():
        for coo in batches:
            rows, sizes = coo.indices[mode].long(), coo.values.double().abs().nan_to_num(0)
            peaks = as_divisor(torch.zeros_like(norms).scatter_reduce_(0, rows, sizes, "amax"))
            squares = rows.bincount((sizes / peaks[rows]).square(), minlength=len(norms))
            norms = norms.hypot(peaks * squares.sqrt())
    return group.hypot(norms)
