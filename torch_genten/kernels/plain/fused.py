"""The model's value, an elementwise step and the MTTKRP, in one pass over the nonzeros."""

import enum
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from .products import ProductKernels, Schedule, adding, product_of_rows


class Elementwise(enum.IntEnum):
    """What a nonzero adds to its row.

    Here x is its value, m the model's value, and k the product of the other modes' rows.
    """

    ONES = 0  # k
    SQUARES = 1  # k², entry by entry
    MODEL = 2  # m k
    RESIDUAL = 3  # (x − m) k
    RATIO = 4  # (x / m) k, where m is at least `least_model`


def least_model(dtype: torch.dtype) -> float:
    """Returns a divisor by which no moderate value overflows."""
    return torch.finfo(dtype).tiny ** 0.5


class FusedKernels(ProductKernels):
    """The kernels that compute an MTTKRP of values which depend on the model.

    `factors` has every mode's matrix. The other arguments are those of `permuted` and
    `bind_tiled`.
    """

    def fused_permuted(
        self,
        step: Elementwise,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        perm: Tensor | None,
        out: Tensor,
    ) -> None:
        """Sums each slice's terms, for nonzeros in an order that `permuted` takes."""
        out.zero_()
        for chunk in self._chunks(len(values), out.shape[1]):
            others = list(indices[:, chunk])
            rows = others.pop(mode)
            terms = product_of_rows(others, [*factors[:mode], *factors[mode + 1 :]])
            if step == Elementwise.SQUARES:
                terms.square_()
            elif step != Elementwise.ONES:
                times = factors[mode].index_select(0, rows).mul_(terms).sum(1)
                if step == Elementwise.RESIDUAL:
                    times = values[chunk] - times
                elif step == Elementwise.RATIO:
                    times = values[chunk] / times.clamp_(min=least_model(times.dtype))
                terms *= times[:, None]
            out.index_add_(0, rows.long(), terms)

    def fused_tiled(
        self,
        step: Elementwise,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        schedule: Schedule,
        rows_stay_cached: bool,
        scratch: Tensor | None,
        out: Tensor,
    ) -> None:
        """Sums each slice's terms, for nonzeros that `sort_into_tiles` has ordered."""
        # A GPU's kernel needs them sorted along the mode, which tiles are not.
        perm = None if self.packs_in_tiles else indices[mode].argsort(stable=True)
        kernel = functools.partial(self.fused_permuted, step, indices, values, factors, mode, perm)
        (adding(kernel) if schedule.adds else kernel)(out)
