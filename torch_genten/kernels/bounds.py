"""Checks of what `indices` and `perm` contain, made before any kernel follows them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .choice import on_host
from .extension import native


def check_bounds(
    indices: Tensor, shape: Sequence[int], perm: Tensor | None = None, mode: int = 0
) -> None:
    """Indices must lie in `shape`, and `perm` must sort those of `mode`. Synchronises once."""
    if indices.shape[1] == 0:
        return
    perm_facts = [] if perm is None else [_perm_facts(perm, indices[mode])]
    if on_host(indices.device):
        in_range = native.all_in_range(indices, shape)
        facts = perm_facts[0].tolist() if perm_facts else []
    else:
        order = len(shape)
        numbers = torch.cat([*indices.aminmax(dim=1), *perm_facts]).tolist()
        lowest, highest, facts = numbers[:order], numbers[order : 2 * order], numbers[2 * order :]
        in_range = min(lowest) >= 0 and all(i < n for i, n in zip(highest, shape, strict=True))
    if not in_range:
        raise _first_out_of_range(indices, shape)
    if facts and not facts[0]:
        raise ValueError(f"perm must hold each of 0 to {indices.shape[1] - 1} once, but does not")
    if facts and not facts[1]:
        raise ValueError(f"perm does not sort indices[{mode}]; use indices[{mode}].argsort()")


def _perm_facts(perm: Tensor, rows: Tensor) -> Tensor:
    """Whether `perm` is a permutation, and whether it sorts `rows`."""
    safe = perm.clamp(0, len(perm) - 1).long()
    seen = torch.zeros_like(safe, dtype=torch.bool).index_fill_(0, safe, True)
    sorted_rows = rows.gather(0, safe)
    return torch.stack(
        [seen.all() & (safe == perm).all(), (sorted_rows[1:] >= sorted_rows[:-1]).all()]
    )


def _first_out_of_range(indices: Tensor, shape: Sequence[int]) -> IndexError:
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
