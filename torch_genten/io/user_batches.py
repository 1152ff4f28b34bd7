"""The batches that a user gives to `prepare`, checked one by one."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support import checks
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors.arrays import convert, without_zeros
from ..tensors.coo import Coo, checked_coo
from ..tensors.disk.building import Frame
from ..tensors.prepared import warn_of_a_dropped_gradient

# The length assumed for each mode of a batch that states no shape, so that any index passes.
_ANY_LENGTH = 2**63 - 1


def is_batch(item: Any) -> bool:
    """Says whether a list's first item is a batch, and not the indices of a single tensor."""
    if isinstance(item, Tensor):
        return item.layout != torch.strided
    is_listed = isinstance(item, tuple | list) and len(item) in (2, 3)
    return is_listed and getattr(item[0], "ndim", None) == 2


def _checked(batch: Any) -> tuple[Coo, bool]:
    """Returns the checked batch, and whether it stated its shape."""
    has_shape = not (isinstance(batch, tuple | list) and len(batch) == 2)
    if not has_shape:
        if not isinstance(batch[0], Tensor | np.ndarray) or batch[0].ndim != 2:
            raise TypeError("indices must be a tensor or an array of shape (order, nnz)")
        checks.check_order("indices, whose shape is (order, nnz),", len(batch[0]))
        batch = *batch, (_ANY_LENGTH,) * len(batch[0])
    return checked_coo(without_zeros(convert(batch))), has_shape


class UserBatches:
    """A user's batches, checked one by one, as a source for `gather`.

    Attributes:
        device: the device of the first batch.
    """

    def __init__(
        self, batches: Iterable[Any], expected: int = 0, group: ProcessGroup = ONE_PROCESS
    ) -> None:
        self._group = group
        self.expected = expected
        self.device: torch.device | None = None
        self._batches = batches
        self._stated: tuple[int, ...] | None = None
        self._lengths: list[int] = []

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        has_warned = False
        for number, batch in enumerate(self._batches):
            try:
                coo, has_shape = _checked(batch)
                is_measured = coo.nnz and not has_shape
                needed = (
                    (coo.indices.amax(1).long() + 1).tolist()
                    if is_measured
                    else [0] * len(coo.shape)
                )
                self._take_shape(coo.shape if has_shape else None, needed)
            except (TypeError, ValueError, IndexError) as error:
                raise type(error)(f"in batch {number}, {error}") from None
            has_warned = has_warned or warn_of_a_dropped_gradient(batch)
            self.device = self.device or coo.device
            if coo.nnz:
                yield coo.indices.cpu(), coo.values.cpu()

    def _take_shape(self, stated: tuple[int, ...] | None, lengths: Sequence[int]) -> None:
        """Takes the shape that a batch states, if any, and the one that its indices need."""
        self._lengths = self._lengths or [0] * len(lengths)
        if len(lengths) != len(self._lengths):
            raise ValueError(
                f"there are {len(lengths)} modes, but earlier batches had {len(self._lengths)}"
            )
        if stated and self._stated not in (None, stated):
            raise ValueError(f"the shape is {stated}, but an earlier batch had {self._stated}")
        self._stated = stated or self._stated
        self._lengths = list(map(max, self._lengths, lengths))
        if self._stated and any(map(int.__gt__, self._lengths, self._stated)):
            raise IndexError(
                f"the indices need the shape {tuple(self._lengths)}, but it is {self._stated}"
            )

    def frame(self) -> Frame:
        for stated, lengths in self._group.gather((self._stated, self._lengths)):
            if lengths:
                self._take_shape(stated, lengths)
        if self._stated is None and not any(self._lengths):
            raise ValueError("x has no entries, so its shape is unknown")
        return Frame(0, self._stated or tuple(self._lengths))
