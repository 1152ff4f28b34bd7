"""Takes in a tensor that comes with a model, and finds the model's row for each of its own."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..results import CPModel
from ..results.labels import Labels, labels_of_table, transform_of
from ..results.matching import match_labels
from ..solvers.data import shape_of, take_array
from ..support import checks
from ..tensors import PreparedTensor
from ..tensors.base import SolverTensor
from ..tensors.coo import Coo, checked_coo, coalesce

_ENTRIES_AT_ONCE = 1 << 20

# Entries in memory with each coordinate once, those of a prepared tensor, or a dense tensor.
Source = Coo | SolverTensor | Tensor


class GivenData(NamedTuple):
    """A user's tensor.

    Attributes:
        labels: those that it carries, if any.
        rows: for each mode, the model's row for each of the tensor's. It is −1 if there is none.
        is_from_table: whether `from_table` made it, so that its labels record its transform.
    """

    source: Source
    labels: Labels | None
    rows: list[Tensor]
    is_from_table: bool


def take_given(model: CPModel, x: Any, name: str, unknown: Literal["drop", "refuse"]) -> GivenData:
    """Matches rows by label if both have labels, and else by position. `name` is that of `x`."""
    array = take_array(x)
    shape = shape_of(array.x)
    labels = array.labels or labels_of_table(x)
    if labels and model.labels and len(shape) == len(model._shape):
        _check_names(list(labels), list(model.labels), name)
        pairs = zip(model.labels.items(), labels.values(), strict=True)
        rows = [
            torch.tensor(match_labels(mode, known, theirs, unknown), device="cpu")
            for (mode, known), theirs in pairs
        ]
    else:
        _check_shape(shape, model, name)
        rows = [torch.arange(length, device="cpu") for length in shape]
    return GivenData(_as_source(array.x), labels, rows, bool(labels_of_table(x)))


def _check_names(theirs: list[str], known: list[str], name: str) -> None:
    if any(mode in known and mode != ours for mode, ours in zip(theirs, known, strict=True)):
        raise ValueError(f"{name} has the modes {theirs}, but the model has {known}")


def _check_shape(shape: tuple[int, ...], model: CPModel, name: str) -> None:
    """Only the rows that a forecast has added may be lacking."""
    fits = len(shape) == len(model._shape) and all(
        length <= ours and set(range(length, ours)) <= set(model._gaps.get(mode, ()))
        for mode, (length, ours) in enumerate(zip(shape, model._shape, strict=False))
    )
    if not fits:
        raise ValueError(f"{name} has shape {shape}, but the model has {model._shape}")


def check_scale(model: CPModel, given: GivenData) -> None:
    """Refuses values that were not transformed as the model's data were."""
    wanted = model.transform or {}
    is_sparse = not isinstance(given.source, Tensor)
    if "center" in wanted and model._objective.unstored == "zero" and is_sparse:
        raise ValueError(
            "the model's data were centred, zeros included, so x must be dense and centred alike"
        )
    if not (given.is_from_table and model.labels):
        return
    expected = dict(wanted)
    for step, numbers in [("scale", "divisors"), ("center", "means")]:
        if wanted.get(step):
            rows = given.rows[list(model.labels).index(wanted[step])]
            expected[numbers] = [wanted[numbers][row] for row in rows.tolist()]
    if (transform_of(given.labels) or {}) != expected:
        raise ValueError(
            "x does not have the model's log1p and scale; make it with "
            "from_table(..., labels=model.labels)"
        )


def _as_source(x: Any) -> Source:
    if isinstance(x, PreparedTensor):
        return x._tensor
    if isinstance(x, SolverTensor):
        return x
    if checks.is_dense(x):
        checks.check_real("x", x.dtype)
        return x.detach()
    return coalesce(checked_coo(x).widened())


def entries_of(source: Source) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields int64 indices and float64 values on the CPU, a part at a time. NaN is left out."""
    for indices, values in _parts(source):
        indices = indices.cpu().long()
        values = values.cpu().double()
        if (is_nan := values.isnan()).any():
            yield indices[:, ~is_nan], values[~is_nan]
        else:
            yield indices, values


def _parts(source: Source) -> Iterator[tuple[Tensor, Tensor]]:
    if isinstance(source, Tensor):
        first = 0
        for values in source.flatten().split(_ENTRIES_AT_ONCE):
            positions = torch.arange(first, first + len(values), device="cpu")
            yield torch.stack(torch.unravel_index(positions, source.shape)), values
            first += len(values)
        return
    for indices, values in [source[:2]] if isinstance(source, Coo) else source.batches():
        for first in range(0, len(values), _ENTRIES_AT_ONCE):
            part = slice(first, first + _ENTRIES_AT_ONCE)
            yield indices[:, part], values[part]


def stored_cells(model: CPModel, x: Any) -> Iterator[Tensor]:
    """Yields the cells that `x` has, in the model's numbering, a part at a time."""
    given = take_given(model, x, "exclude", "drop")
    skips_zeros = isinstance(given.source, Tensor) and model._objective.unstored == "zero"
    for indices, values in entries_of(given.source):
        own = indices[:, values != 0] if skips_zeros else indices
        cells = torch.stack([rows[index] for rows, index in zip(given.rows, own, strict=True)])
        yield cells[:, (cells >= 0).all(0)]
