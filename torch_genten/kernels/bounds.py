"""Checks of what `indices` and `perm` contain, made before any kernel follows them."""

from collections.abc import Sequence

from torch import Tensor

from .choice import kernels_for


def check_bounds(
    indices: Tensor, shape: Sequence[int], perm: Tensor | None = None, mode: int = 0
) -> None:
    """Raises unless the indices lie in `shape`, and `perm` sorts those of `mode`."""
    kernels = kernels_for(indices.device)
    if indices.shape[1] == 0:
        return
    facts = kernels.index_facts(indices, shape, perm, mode)
    if not facts.in_range:
        raise first_out_of_range(indices, shape)
    if not facts.is_permutation:
        raise ValueError(f"perm must hold each of 0 to {indices.shape[1] - 1} once, but does not")
    if not facts.sorts_the_mode:
        raise ValueError(f"perm does not sort indices[{mode}]; use indices[{mode}].argsort()")


def first_out_of_range(indices: Tensor, shape: Sequence[int]) -> IndexError:
    """Makes the error that names the first index outside `shape`."""
    for mode, length in enumerate(shape):
        row = indices[mode].long()
        outside = ((row < 0) | (row >= length)).nonzero()
        if len(outside):
            p = int(outside[0])
            return IndexError(
                f"indices[{mode}, {p}] is {int(row[p])}, "
                f"out of range for mode {mode}, which has length {length}"
            )
    return IndexError("indices changed while they were being checked")
