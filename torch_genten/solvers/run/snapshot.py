"""Brings a solver's factors into the form that users get."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ...kernels.allocation import new_empty
from ...support.arithmetic import as_divisor


def unit_snapshot(
    weights: Tensor,
    factors: Sequence[Tensor],
    lengths: Mapping[int, Tensor],
    with_all_rows: Callable[[int, Tensor], Tensor] = lambda mode, matrix: matrix,
) -> tuple[Tensor, list[Tensor]]:
    """Copies a model, with unit columns and the heaviest component first.

    Args:
        weights: (rank,), at the user's scale, to go with unit columns.
        lengths: for each free mode, the lengths of its columns. Any other mode is fixed: it is
            copied as it is, and the components then keep their order.
        with_all_rows: completes a free factor of which the solver holds only some rows.
    """
    weights = weights.to(factors[0].dtype)
    if not weights.isfinite().all():
        raise OverflowError(f"the model's weights exceed {weights.dtype}; scale x down")
    ranking = weights.argsort(descending=True, stable=True)
    if len(lengths) < len(factors):
        ranking = torch.arange(len(weights), device=weights.device)

    def unit_factor(mode: int, factor: Tensor) -> Tensor:
        unit, norms = new_empty(factor, *factor.shape), lengths[mode][ranking]
        torch.gather(factor, 1, ranking.expand(factor.shape), out=unit)
        unit = with_all_rows(mode, unit.div_(as_divisor(norms).to(unit.dtype)))
        # A component of weight 0 has no direction of its own.
        return unit.index_fill_(1, (norms == 0).nonzero().squeeze(1), len(unit) ** -0.5)

    return weights[ranking], [
        unit_factor(mode, factor) if mode in lengths else factor.clone()
        for mode, factor in enumerate(factors)
    ]
