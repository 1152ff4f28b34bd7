"""The layouts of the paper's two algorithms, which leave the nonzeros in the order given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ...kernels import kernels_for, sorting
from ...kernels.allocation import copy_of
from ...support.memory import index_dtype
from ..coo import Coo
from .base import Layout


class Blocked(Layout):
    """The nonzeros alone."""

    def mttkrp(self, others: Sequence[Tensor], mode: int, out: Tensor) -> None:
        indices, values, _ = self.stored
        kernels_for(out.device).blocked(indices, values, others, mode, out)


@dataclass(frozen=True)
class Permuted(Layout):
    """The nonzeros, and for each mode the permutation that sorts them along it."""

    perms: tuple[Tensor, ...]

    @classmethod
    def of(cls, coo: Coo) -> Self:
        # Side by side, a nonzero's coordinates cost one cache miss in place of one each.
        indices = copy_of(coo.indices.T, index_dtype(max(coo.shape))).T
        perms = tuple(map(sorting.argsort, coo.indices, coo.shape))
        return cls(Coo(indices, copy_of(coo.values), coo.shape), perms)

    def mttkrp(self, others: Sequence[Tensor], mode: int, out: Tensor) -> None:
        indices, values, _ = self.stored
        kernels_for(out.device).permuted(indices, values, others, mode, self.perms[mode], out)

    def tensors(self) -> Iterator[Tensor]:
        yield from (*super().tensors(), *self.perms)
