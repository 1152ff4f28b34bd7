"""Changes a tensor's values before a fit, and records how in its labels."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..results.labels import Labels, TransformedLabels, absent_labels, transform_of
from ..support.arithmetic import as_divisor
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors.coo import Coo, without
from ..tensors.disk.tensor import USUAL_RANK, DiskTensor

Item = TypeVar("Item", Coo, DiskTensor, Coo | DiskTensor)
_ROUNDING = 1e-12


class Centering(NamedTuple):
    """Asks that each slice of the named mode lose its mean.

    Attributes:
        counts_zeros: whether the unstored cells are zeros. Subtracting from those would make the
            tensor dense, so the entries are then left as they are, and the solver adds `offset_of`.
        means: one for each slice. By default they are measured.
    """

    mode: str
    counts_zeros: bool = False
    means: list[float] | None = None


def transform(
    item: Item,
    labels: Labels,
    log1p: bool,
    scale: str | None,
    divisors: list[float] | None = None,
    group: ProcessGroup = ONE_PROCESS,
    centering: Centering | None = None,
) -> tuple[Item, Labels]:
    """Takes log(1 + value), then centres the slices of a mode, and then scales those of a mode.

    Args:
        item: this process's entries, with their repeats merged. If they are on disk, the result is
            written to scratch.
        scale: the name of the mode to scale.
        divisors: one for each slice. By default they are the slices' norms.
    """
    if not log1p and scale is None and centering is None:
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

    record: dict[str, Any] = {"log1p": log1p, "scale": scale, "divisors": None}
    offset = None
    if centering:
        center = list(labels).index(centering.mode)
        if centering.means:
            means = torch.tensor(centering.means, dtype=torch.float64, device=item.device)
        else:
            known = _known_rows(labels) if centering.counts_zeros else None
            means = _slice_means(map(logged, _batches(item)), center, item, known, group)
        record |= {"center": centering.mode, "means": means.tolist()}
        offset = offset_of(TransformedLabels(labels, record)) if centering.counts_zeros else None

    def centred(coo: Coo) -> Coo:
        coo = logged(coo)
        if centering is None or offset:
            return coo
        return coo._replace(values=(coo.values - means[coo.indices[center]]).to(coo.values.dtype))

    if mode is not None and not divisors:
        batches = map(centred, _batches(item))
        if offset:
            norms = _norms_with_offset(batches, mode, offset, group)
        else:
            norms = _slice_norms(batches, mode, item, group)
        divisors = as_divisor(norms).tolist()
    by_slice = torch.tensor(divisors or [], dtype=torch.float64, device=item.device)

    def changed(coo: Coo) -> Tensor:
        values = centred(coo).values
        return values if mode is None else (values / by_slice[coo.indices[mode]]).to(values.dtype)

    with group.together():
        if isinstance(item, DiskTensor):
            held = (coo._replace(values=changed(_whole(item, coo))) for coo in item.held_batches())
            item = item.rewritten(held, item.shape, item.rows, USUAL_RANK)
        else:
            item = item._replace(values=changed(item))
    record["divisors"] = None if mode is None else divisors
    return item, TransformedLabels(labels, record)


def offset_of(labels: Labels) -> list[Tensor]:
    """Returns a column for each mode. Their outer product is what centring adds to each cell."""
    record, names = transform_of(labels), list(labels)
    assert record is not None
    columns = _known_rows(labels)
    columns[names.index(record["center"])] *= -torch.tensor(record["means"], dtype=torch.float64)
    if record["divisors"]:
        columns[names.index(record["scale"])] /= torch.tensor(
            record["divisors"], dtype=torch.float64
        )
    return [column[:, None] for column in columns]


def _known_rows(labels: Labels) -> list[Tensor]:
    """Marks each mode's rows with 1, or with 0 where a date is absent."""
    absent = {name: set(dates) for name, dates in absent_labels(labels).items()}
    return [
        torch.tensor([row not in absent.get(name, ()) for row in rows], dtype=torch.float64)
        for name, rows in labels.items()
    ]


def _slice_means(
    batches: Iterable[Coo],
    mode: int,
    item: Coo | DiskTensor,
    known: list[Tensor] | None,
    group: ProcessGroup,
) -> Tensor:
    """Averages over the stored entries, or else over all the cells of the `known` rows.

    A slice of which nothing is known gets the mean of the others' means.
    """
    totals = torch.zeros(2, item.shape[mode], dtype=torch.float64, device=item.device)
    with group.together():
        for coo in batches:
            rows, is_finite = coo.indices[mode].long(), coo.values.isfinite()
            totals[0].index_add_(0, rows, coo.values.double().where(is_finite, 0))
            totals[1].index_add_(0, rows, is_finite.double())
    sums, counts = group.sum(totals)
    if known:
        counts = known[mode] * math.prod(float(rows.sum()) for rows in without(known, mode))
    means = sums / as_divisor(counts)
    if not means.isfinite().all():
        raise ValueError("the values are too large to add up, so they have no mean")
    return means.where(counts > 0, means[counts > 0].mean().nan_to_num())


def _norms_with_offset(
    batches: Iterable[Coo], mode: int, offset: list[Tensor], group: ProcessGroup
) -> Tensor:
    """Sums the squares of the offset over all cells, and corrects that at the stored ones."""
    columns = [column.squeeze(1) for column in offset]
    corrections = torch.zeros_like(columns[mode])
    with group.together():
        for coo in batches:
            rows, values = coo.indices.long(), coo.values.double()
            added = math.prod(column[row] for column, row in zip(columns, rows, strict=True))
            corrections.index_add_(0, rows[mode], values * (values + 2 * added))
    others = math.prod(column.square().sum() for column in without(columns, mode))
    of_the_offset = columns[mode].square() * others
    squares = of_the_offset + group.sum(corrections)
    if not squares.isfinite().all():
        raise ValueError("the values are too large to square, so their slices have no norm")
    # A constant slice is left with rounding errors alone, which must not be scaled up.
    return squares.where(squares > _ROUNDING * of_the_offset, 0).sqrt()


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
