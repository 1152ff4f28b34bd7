"""Numbers the keys that occur from 0 up, in sorted order."""

from collections.abc import Container

from torch import Tensor

from ...kernels import sorting
from ...kernels.allocation import empty
from ...support.memory import index_dtype
from ..coo import Coo

# Leaving out fewer empty slices than this does not repay renumbering the rest.
_MIN_EMPTY_SHARE = 0.125


def _number_keys(keys: Tensor, bound: int, present: Tensor | None, out: Tensor) -> Tensor:
    """Writes the number of each key to `out`, and returns the different keys, in order.

    `present` flags each possible key that occurs. Without it, the keys are sorted.
    """
    if present is not None:
        sorting.take(present.cumsum(0, dtype=out.dtype).sub_(1), keys, out)
        return present.nonzero().squeeze(1)
    perm = sorting.argsort(keys, bound)
    keys = sorting.take(keys, perm)
    starts = sorting.run_starts(keys[None])
    out[perm] = starts.cumsum(0, dtype=out.dtype).sub_(1)
    return keys[starts].long()


def drop_empty_slices(
    coo: Coo, modes: Container[int] | None = None
) -> tuple[Coo, tuple[Tensor | None, ...]]:
    """Returns the tensor without them, and for each mode the rows kept, or None if all are.

    It drops every one in `modes`, and no other. Without `modes`, it drops them where that pays.
    """
    least_share = _MIN_EMPTY_SHARE if modes is None else 0
    renumbered = {}
    for mode, length in enumerate(coo.shape):
        if modes is not None and mode not in modes:
            continue
        # Flags do not pay where the slices far outnumber the nonzeros.
        present = coo.observed_rows(mode) if length <= 4 * coo.nnz else None
        unused = length if present is None else length - int(present.count_nonzero())
        if unused >= max(least_share * length, 1):
            renumbered[mode] = present
    kept: list[Tensor | None] = [None] * len(coo.shape)
    if not renumbered:
        return coo, tuple(kept)
    indices = empty(*coo.indices.shape, dtype=index_dtype(max(coo.shape)), device=coo.device)
    for mode, (old, new) in enumerate(zip(coo.indices, indices, strict=True)):
        if mode in renumbered:
            kept[mode] = _number_keys(old, coo.shape[mode], renumbered[mode], out=new)
        else:
            new.copy_(old)
    shape = tuple(n if rows is None else len(rows) for n, rows in zip(coo.shape, kept, strict=True))
    return Coo(indices, coo.values, shape), tuple(kept)
