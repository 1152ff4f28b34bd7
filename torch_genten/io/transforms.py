"""Changes a tensor's values before a fit, and records how in its labels."""

from typing import Any

import torch

from ..results.labels import Labels, TransformedLabels, transform_of
from ..support.arithmetic import as_divisor
from ..tensors.coo import Coo
from ..tensors.disk.tensor import USUAL_RANK, DiskTensor


def transform(
    coo: Coo, labels: Labels, log1p: bool, scale: str | None, divisors: list[float] | None = None
) -> tuple[Coo, Labels]:
    """Takes log(1 + value), and then scales each slice of a mode. Repeats must have been merged.

    Args:
        scale: the name of that mode.
        divisors: one for each slice. By default they are the slices' norms.
    """
    if not log1p and scale is None:
        return coo, labels
    if transform_of(labels):
        raise ValueError("the values have been transformed already")
    values = coo.values if coo.values.is_floating_point() else coo.values.double()
    if log1p:
        if (values <= -1).any():
            position = int((values <= -1).nonzero()[0])
            pairs = zip(labels.values(), coo.coordinate(position), strict=True)
            cell = tuple(rows[row] for rows, row in pairs)
            raise ValueError(f"log1p needs values above -1, but {cell} has {values[position]:g}")
        values = values.log1p()
    record: dict[str, Any] = {"log1p": log1p, "scale": scale, "divisors": None}
    if scale is not None:
        if scale not in labels:
            raise ValueError(f"scale is {scale!r}, but the modes are {list(labels)}")
        rows = coo.indices[list(labels).index(scale)].long()
        record["divisors"] = (
            divisors or as_divisor(_slice_norms(values, rows, len(labels[scale]))).tolist()
        )
        by_slice = values.new_tensor(record["divisors"], dtype=torch.float64)
        values = (values / by_slice[rows]).to(values.dtype)
    return coo._replace(values=values), TransformedLabels(labels, record)


def transform_on_disk(
    tensor: DiskTensor, labels: Labels, log1p: bool, scale: str | None
) -> tuple[DiskTensor, Labels]:
    """Does the same in two passes, and writes the result to scratch."""

    def in_full_rows(coo: Coo) -> Coo:
        return tensor.in_full_rows(coo._replace(indices=coo.indices.clone()))

    divisors = None
    if scale in labels:
        mode = list(labels).index(scale)
        norms = torch.zeros(tensor.shape[mode], dtype=torch.float64, device=tensor.device)
        for batch in map(in_full_rows, tensor.held_batches()):
            values = transform(batch, labels, log1p, None)[0].values
            norms = norms.hypot(_slice_norms(values, batch.indices[mode].long(), len(norms)))
        divisors = as_divisor(norms).tolist()

    def transformed(coo: Coo) -> Coo:
        values = transform(in_full_rows(coo), labels, log1p, scale, divisors)[0].values
        return coo._replace(values=values)

    _, recorded = transform(tensor.joined([]), labels, log1p, scale, divisors)
    batches = map(transformed, tensor.held_batches())
    return tensor.rewritten(batches, tensor.shape, tensor.rows, USUAL_RANK), recorded


def _slice_norms(values: torch.Tensor, rows: torch.Tensor, length: int) -> torch.Tensor:
    """Returns each slice's norm. Each is scaled first, so that none overflows."""
    sizes = values.double().abs().nan_to_num(0)
    peaks = as_divisor(sizes.new_zeros(length).scatter_reduce_(0, rows, sizes, "amax"))
    squares = rows.bincount((sizes / peaks[rows]).square(), minlength=length)
    return peaks * squares.sqrt()
