"""The rule for `vmap`: a whole batch is one call of the same operator, on larger operands.

Torch can therefore differentiate the batch, or batch it again.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.precision import under_autocast
from ..support.checks import MAX_ORDER
from .autocast import promoted
from .operation import FACTORS, PERM, SOURCE, VALUES, WEIGHTS, Kind, Operation
from .partials import BY_VALUES, Partials, through_operators


class Batch:
    """The tensors of `size` calls, in the common order. Those that vary have the batch in front."""

    def __init__(self, tensors: Sequence[Any], dims: Sequence[int | None], size: int) -> None:
        self.size = size
        self.varies = [dim is not None for dim in dims]
        self.tensors = [
            tensor.movedim(dim, 0) if dim else tensor
            for tensor, dim in zip(tensors, dims, strict=True)
        ]

    def members(self) -> Iterator[list[Any]]:
        """Yields the tensors of each call."""
        for k in range(self.size):
            pairs = zip(self.tensors, self.varies, strict=True)
            yield [tensor[k] if varies else tensor for tensor, varies in pairs]

    def in_full(self, position: int) -> Tensor:
        """Returns a tensor with the batch in front, also if all the calls share it."""
        tensor = self.tensors[position]
        return tensor if self.varies[position] else tensor.expand(self.size, *tensor.shape)

    def replace(self, position: int, tensor: Tensor | None, *, varies: bool) -> None:
        self.tensors[position] = tensor
        self.varies[position] = varies


def run_batch(
    operation: Operation, tensors: Sequence[Any], dims: Sequence[int | None], size: int
) -> tuple[Tensor, int]:
    """Returns the result, and where its batch dimension is."""
    if under_autocast(tensors[-1].device):
        tensors = promoted(tensors)
    batch = Batch(tensors, dims, size)
    if size:
        operation.check(next(batch.members()))
    if _suits_more_columns(operation.kind, batch):
        return _as_more_columns(operation, batch), 1
    try:
        return _as_more_rows(operation, batch), 0
    except (IndexError, ValueError):
        # This error refers to the joined operands. Run each member alone, to raise an error that
        # names the index which the user gave.
        for member in Batch(tensors, dims, size).members():
            operation(member)
        raise


def batch_of_partials(
    batch: Batch, wanted: Sequence[int], way_for: Callable[[Sequence[Any]], Partials]
) -> list[Tensor]:
    """Does a backward pass for each member. The results have the batch in front."""
    # With one call for all the results, each member needs its own copy of what it differentiates.
    is_ensemble = all(by == BY_VALUES or (by >= 0 and batch.varies[FACTORS + by]) for by in wanted)
    if is_ensemble and not batch.varies[WEIGHTS] and not _suits_more_columns("mttkrp", batch):
        indices, _, weights, values, *factors = joined = _joined(batch, None)
        results = way_for(joined)(indices, values, weights, factors, wanted)
        return [_split(out, batch, FACTORS + by) for by, out in zip(wanted, results, strict=True)]

    def one_by_one(indices: Tensor, _: None, weights: Any, values: Any, *factors: Any) -> Any:
        return through_operators(indices, values, weights, factors, wanted)

    dims = tuple(0 if varies else None for varies in batch.varies)
    return torch.func.vmap(one_by_one, dims)(*batch.tensors)


def _suits_more_columns(kind: Kind, batch: Batch) -> bool:
    """Says whether to batch by joining the factors' columns, and not the members' nonzeros.

    The first copies the factors and the second the nonzeros, so the smaller copy is preferred.
    """
    if kind != "mttkrp":
        return kind == "prepared"
    if any(batch.varies[position] for position in (SOURCE, PERM, VALUES)):
        return False
    rows = sum(factor.shape[-2] for factor in batch.tensors[FACTORS:])
    return rows <= batch.tensors[SOURCE].shape[1]


def _as_more_columns(operation: Operation, batch: Batch) -> Tensor:
    """An MTTKRP's columns are independent, so the members' factors can lie side by side."""
    wide = list(batch.tensors)
    for position in (WEIGHTS, *range(FACTORS, len(wide))):
        if wide[position] is not None:
            wide[position] = batch.in_full(position).movedim(0, -2).flatten(-2)
    return operation(wide).unflatten(1, (batch.size, batch.tensors[-1].shape[-1]))


def _as_more_rows(operation: Operation, batch: Batch) -> Tensor:
    ignored = operation.ignored(batch.tensors)
    if batch.varies[WEIGHTS] and ignored is not None:
        weights = batch.tensors[WEIGHTS]
        batch.replace(WEIGHTS, None, varies=False)
        return _as_more_rows(operation, batch) * weights[:, None]
    if batch.varies[WEIGHTS]:
        _make_weights_a_factor(batch)
    return _split(operation(_joined(batch, ignored)), batch, ignored or VALUES)


def _joined(batch: Batch, ignored: int | None) -> list[Any]:
    """Joins the members' nonzeros, and gives each member its own block of the factors that vary."""
    indices = batch.tensors[SOURCE].long()
    nnz = indices.shape[-1]
    members = torch.arange(batch.size, device=indices.device)[:, None]
    joined = list(batch.tensors)
    rows = []
    for position, row in enumerate(indices.unbind(-2), FACTORS):
        if not (batch.varies[position] or position == ignored):
            rows.append(row.expand(batch.size, nnz))
            continue
        factors = batch.in_full(position)
        size, length, rank = factors.shape
        rows.append(_within_blocks(row, length, members))
        if position == ignored:  # it only gives the result its shape, so it needs no memory
            joined[position] = factors[:1, :1].flatten(0, 1).expand(size * length, rank)
        else:
            joined[position] = factors.flatten(0, 1)
    joined[SOURCE] = torch.stack(rows).flatten(1)
    if joined[VALUES] is not None:
        joined[VALUES] = batch.in_full(VALUES).flatten()
    if joined[PERM] is not None:
        joined[PERM] = _within_blocks(joined[PERM].long(), nnz, members).flatten()
    return joined


def _split(result: Tensor, batch: Batch, position: int) -> Tensor:
    """Gives each member its part of a result that is shaped like this joined operand."""
    if position == VALUES:
        return result.unflatten(0, (batch.size, batch.tensors[SOURCE].shape[-1]))
    return result.unflatten(0, (batch.size, batch.tensors[position].shape[-2]))


def _within_blocks(index: Tensor, length: int, members: Tensor) -> Tensor:
    """Moves each member's indices to its block of `length` rows. `members` is a column of 0, 1, ...

    One that is out of range becomes negative, since it would otherwise land in another's block.
    """
    outside = (index < 0) | (index >= length)
    index = index.masked_fill(outside, -members.shape[0] * length - 1)
    return torch.add(index, members, alpha=length)


def _make_weights_a_factor(batch: Batch) -> None:
    """Turns weights that vary over the batch into the factor of an extra mode of length 1."""
    indices = batch.tensors[SOURCE]
    factor = batch.tensors[WEIGHTS][:, None]
    batch.replace(WEIGHTS, None, varies=False)
    if indices.shape[-2] == MAX_ORDER:  # there is no room for another mode
        batch.replace(FACTORS, batch.tensors[FACTORS] * factor, varies=True)
        return
    batch.tensors[SOURCE] = torch.nn.functional.pad(indices, (0, 0, 0, 1))
    batch.tensors.append(factor)
    batch.varies.append(True)
