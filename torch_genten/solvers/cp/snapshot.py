"""Brings a solver's factors into the form that users get."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import new_empty
from ...objective import Objective
from ...objective.penalties import Simplex, filled_rows
from ...results import CPModel
from ...support.arithmetic import as_divisor, leading_signs
from ...support.process_group import ProcessGroup
from ...tensors.ownership import Ownership


def component_order(weights: Tensor, any_mode_fixed: bool) -> Tensor:
    """Returns the order in which users get the components: the heaviest first, or as given."""
    if any_mode_fixed:
        return torch.arange(len(weights), device=weights.device)
    return weights.argsort(descending=True, stable=True)


def unit_snapshot(
    weights: Tensor,
    factors: Sequence[Tensor],
    lengths: Mapping[int, Tensor],
    ownership: Ownership | None = None,
    rows: Sequence[Tensor | None] | None = None,
) -> CPModel:
    """Copies a model, with unit columns and the heaviest component first.

    Args:
        weights: (rank,), at the user's scale, to go with unit columns.
        lengths: for each free mode, the lengths of its columns. Any other mode is fixed: it is
            copied as it is, and the components then keep their order.
        ownership: says which rows the copy has. By default it has those of `factors`.
        rows: for each free mode, the only own rows that its factor has. The others are zero.
    """
    weights = weights.to(factors[0].dtype)
    if not all(map(math.isfinite, weights.tolist())):
        raise OverflowError(f"the model's weights exceed {weights.dtype}; scale x down")
    ranking = component_order(weights, len(lengths) < len(factors))

    ownership = ownership or Ownership(list(map(len, factors)))
    rows = rows or [None] * len(factors)
    stacked = torch.stack(list(lengths.values())).index_select(1, ranking)
    divisors = dict(zip(lengths, as_divisor(stacked).to(weights.dtype), strict=True))
    norms = dict(zip(lengths, stacked.tolist(), strict=True))

    def unit_factor(mode: int, factor: Tensor) -> Tensor:
        unit = new_empty(factor, ownership.lengths[mode], len(weights))
        kernels_for(unit.device).copy_columns(factor, ranking, divisors[mode], rows[mode], unit)
        # A column of zeros has no direction, so it becomes a constant one of unit length.
        if zeros := [column for column, norm in enumerate(norms[mode]) if norm == 0]:
            unit[:, zeros] = ownership.shape[mode] ** -0.5
        return unit

    copies = [unit_factor(m, f) if m in lengths else f.clone() for m, f in enumerate(factors)]
    return CPModel(weights[ranking], copies)


def with_columns_divided(
    model: CPModel, divisors: Mapping[int, Tensor], *, keeps_order: bool
) -> CPModel:
    """Divides columns by `divisors`, and multiplies the weights to keep the same model.

    The components are then sorted by weight again, unless `keeps_order` is set.
    """
    stacked = torch.stack(
        [divisors.get(m, torch.ones_like(model.weights)) for m in range(len(model.factors))]
    )
    weights = model.weights * stacked.prod(0)
    order = component_order(weights, keeps_order)
    pairs = zip(model.factors, stacked, strict=True)
    result = model._with(
        weights[order], *((factor / divisor)[:, order] for factor, divisor in pairs)
    )
    if model._prior:
        centres, firmness, spreads = model._parameters()["prior"]
        by = stacked.cpu().double()
        prior = torch.stack([centres / by, firmness * by, spreads / by.square()])
        result._prior = prior[..., order.cpu()].tolist()
    return result


def with_gaps_filled(model: CPModel, objective: Objective, gaps: Mapping[int, Tensor]) -> CPModel:
    """Gives the unknown slices their rows, in the modes whose penalties tie rows together."""
    lengths = {}
    for mode in gaps.keys() & objective.whole_modes:
        model.factors[mode] = filled_rows(
            model.factors[mode], gaps[mode], objective.penalties[mode]
        )
        lengths[mode] = as_divisor(model.factors[mode].norm(dim=0))
    if not lengths:
        return model
    return with_columns_divided(model, lengths, keeps_order=bool(objective.fixed_modes))


def with_simplex_columns(
    model: CPModel, objective: Objective, group: ProcessGroup, *, keeps_order: bool = False
) -> CPModel:
    """Makes the columns sum to 1 in the modes that have `Simplex`."""
    sums = {
        m: as_divisor(group.sum(model.factors[m].sum(0))) for m in objective.modes_with(Simplex)
    }
    keeps_order |= bool(objective.fixed_modes)
    return with_columns_divided(model, sums, keeps_order=keeps_order) if sums else model


def turn_upright(
    factors: Sequence[Tensor], signed_modes: Sequence[int], group: ProcessGroup
) -> Tensor:
    """Flips columns so that their entry of largest magnitude is positive. Returns the signs.

    The factors change in place, and only in the `signed_modes`. The last of those is flipped as
    needed to keep the model the same, so its largest entry may be negative.
    """
    signs = factors[0].new_ones(len(factors), factors[0].shape[1])
    for mode in signed_modes[:-1]:
        signs[mode] = leading_signs(_extremes(factors[mode], group))
    if signed_modes[:-1]:
        signs[signed_modes[-1]] = signs.prod(0)
        for mode in signed_modes:
            factors[mode].mul_(signs[mode])
    return signs


def _extremes(factor: Tensor, group: ProcessGroup) -> Tensor:
    """Returns a row with the greatest entry of each column, and one with the least."""
    rows = factor if len(factor) else factor.new_zeros(1, factor.shape[1])
    extremes = group.max(torch.stack([rows.amax(0), -rows.amin(0)]))
    extremes[1].neg_()
    return extremes
