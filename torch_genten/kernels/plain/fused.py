"""The model's value, an elementwise step and the MTTKRP, in one pass over the nonzeros."""

import enum
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from .products import ProductKernels, Schedule, adding, product_of_rows


class Elementwise(enum.IntEnum):
    """What a nonzero adds to its row.

    Here x is its value, m the model's value, k the product of the other modes' rows, and w its
    weight, which is 1 unless weights are given. A caller that weights x does so beforehand, so that
    w may be 0 or negative where the unstored cells have a weight too.
    """

    ONES = 0  # w k
    SQUARES = 1  # w k², entry by entry
    MODEL = 2  # w m k
    RESIDUAL = 3  # (x − w m) k
    RATIO = 4  # (x / m) k, where m is at least `least_model`


def least_model(dtype: torch.dtype) -> float:
    """Returns the floor on the model's value in `RATIO`, which keeps x / m from overflowing."""
    return torch.finfo(dtype).tiny ** 0.5


class FusedKernels(ProductKernels):
    """The kernels that compute an MTTKRP of values which depend on the model.

    `factors` has every mode's matrix, and `weights` a number for each of `values`. The other
    arguments are those of `permuted` and `bind_tiled`.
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
        weights: Tensor | None = None,
    ) -> None:
        """Sums each slice's terms, for nonzeros in an order that `permuted` takes."""
        out.zero_()
        for chunk in self._chunks(len(values), out.shape[1]):
            others = list(indices[:, chunk])
            rows = others.pop(mode)
            terms = product_of_rows(others, [*factors[:mode], *factors[mode + 1 :]])
            times = None if weights is None else weights[chunk]
            if step == Elementwise.SQUARES:
                terms.square_()
            elif step != Elementwise.ONES:
                model = factors[mode].index_select(0, rows).mul_(terms).sum(1)
                if step == Elementwise.RATIO:
                    times = values[chunk] / model.clamp_(min=least_model(model.dtype))
                else:
                    times = model if times is None else model.mul_(times)
                    times = values[chunk] - times if step == Elementwise.RESIDUAL else times
            if times is not None:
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
        weights: Tensor | None = None,
    ) -> None:
        """Sums each slice's terms, for nonzeros that `sort_into_tiles` has ordered."""
        # A GPU's kernel needs them sorted along the mode, which tiles are not.
        perm = None if self.packs_in_tiles else indices[mode].argsort(stable=True)
        kernel = functools.partial(
            self.fused_permuted, step, indices, values, factors, mode, perm, weights=weights
        )
        (adding(kernel) if schedule.adds else kernel)(out)
