"""Prunes a model to a lower rank, by dropping the components that least squares needs least."""

import torch
from torch import Tensor


def prune(
    gram: Tensor, overlaps: Tensor, rank: int, *, signed: bool, ridge: float
) -> tuple[list[int], Tensor]:
    """Drops components, always the one missed least once the others' weights are refitted.

    Args:
        gram: the inner products of the components at unit length, in float64 on the CPU.
        overlaps: their inner products with the data.
        rank: how many to keep.
        signed: whether a weight may be negative. If not, those that would be go first.
        ridge: keeps `gram` invertible where a component repeats another.

    Returns the numbers of those that are left, in order, and their weights.
    """
    inverse = regular_inverse(gram, ridge)
    kept = list(range(len(gram)))
    while len(kept) > rank:
        weights = (inverse @ overlaps)[kept]
        losses = weights * (weights if signed else weights.abs()) / inverse.diagonal()[kept]
        dropped = kept.pop(int(losses.argmin()))
        column = inverse[:, dropped].clone()
        inverse -= torch.outer(column, column / column[dropped])
    return kept, (inverse @ overlaps)[kept]


def regular_inverse(gram: Tensor, ridge: float) -> Tensor:
    """Inverts a Gram matrix with `ridge` added to its diagonal."""
    return torch.linalg.inv(gram + ridge * torch.eye(len(gram), dtype=gram.dtype, device="cpu"))
