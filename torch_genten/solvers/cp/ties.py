"""The option `tied`: its checks, its start, and the form in which users get the model.

A solver's weights are never negative. So within a run, a negative weight is represented by giving
that column the opposite sign in the last of the tied factors.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...objective import Objective
from ...results import CPModel
from ...results.labels import Labels, absent_labels, list_names, mode_names
from ...support.arithmetic import as_divisor, leading_signs
from ..starts.pruning import regular_inverse, select
from .snapshot import with_columns_divided

# This keeps the weights of a start moderate where two of its components are nearly alike.
_RIDGE = 1e-6


def check_ties(objective: Objective, shape: Sequence[int], labels: Labels | None) -> None:
    names = mode_names(labels, len(shape))
    for mode in objective.tied:
        first, name = names[objective.tied[0]], names[mode]
        if labels and labels[name] != labels[first]:
            lone = sorted(set(labels[name]).symmetric_difference(labels[first]))
            difference = f"only one has {list_names(lone, 3)}" if lone else "their order differs"
            raise ValueError(
                f"{first!r} and {name!r} are tied, so they need the same labels, but {difference}. "
                f"For a table, pass labels={{{first!r}: every_label, {name!r}: every_label}} to "
                "from_table"
            )
        if shape[mode] != shape[objective.tied[0]]:
            raise ValueError(
                f"{first!r} and {name!r} are tied, but have {shape[objective.tied[0]]:,} and "
                f"{shape[mode]:,} rows"
            )
        if mode in objective.fixed_modes:
            raise ValueError(
                f"{name!r} is both tied and fixed; fix the tied modes at one factor instead"
            )
        if mode in objective.penalised_modes:
            raise ValueError(f"{name!r} is tied, so of the penalties it takes only Simplex")
        if name in absent_labels(labels):
            raise ValueError(f"{name!r} is tied, so it cannot have absent dates")


def relative_signs(first: Tensor, other: Tensor) -> Tensor:
    """Returns for each column 1 if two tied factors point the same way, and else −1."""
    return torch.where((first * other).sum(0) < 0, -1, 1).to(first.dtype)


def tied_start(
    weights: Tensor, factors: list[Tensor], objective: Objective
) -> tuple[Tensor, list[Tensor]]:
    """Returns a tied model near an untied one, which must have unit columns in its free modes.

    In two tied modes, a component a ∘ c has the symmetric part

        ((a + c) ∘ (a + c) − (a − c) ∘ (a − c)) / 4.

    So each component gives two symmetric candidates, and the best of all those are kept.
    """
    tied, rank = objective.tied, len(weights)
    first, last = factors[tied[0]], factors[tied[-1]]
    columns = [sum((factors[m] * relative_signs(first, factors[m]) for m in tied[1:]), first)]
    # A fixed factor's columns cannot be chosen anew, so it allows no second candidates.
    if not objective.fixed_modes:
        is_signed = tied[0] not in objective.nonnegative_modes
        columns += [first - last * relative_signs(first, last)] if is_signed else [first, last]
    shared = torch.cat(columns, 1)
    shared /= as_divisor(shared.norm(dim=0))
    candidates = [shared if m in tied else f.repeat(1, len(columns)) for m, f in enumerate(factors)]

    def inner_products(left: list[Tensor], right: list[Tensor]) -> Tensor:
        return (
            torch.stack([a.T @ b for a, b in zip(left, right, strict=True)]).cpu().double().prod(0)
        )

    gram = inner_products(candidates, candidates)
    scale = float(weights.abs().max()) or 1.0
    overlaps = inner_products(candidates, factors) @ (weights.cpu().double() / scale)
    signed = bool(objective.signed_modes) or objective.tied_may_flip
    kept = (
        select(gram, overlaps, rank, signed=signed, fitted=0) if columns[1:] else list(range(rank))
    )
    # Compare that selection with the model's own components. If the model is nearly tied already,
    # those are the best, even where `select` would reject them as too much alike.
    choices = [
        (chosen, regular_inverse(gram[chosen][:, chosen], _RIDGE) @ overlaps[chosen])
        for chosen in (list(range(rank)), kept)
    ]
    kept, fitted = max(choices, key=lambda choice: float(choice[1] @ overlaps[choice[0]]))
    chosen = [matrix[:, kept].contiguous() for matrix in candidates]
    fitted = (scale * fitted).to(weights.dtype).to(weights.device)
    for mode in flipping_modes(objective) if signed else ():
        chosen[mode] *= torch.where(fitted < 0, -1, 1)
    return fitted.abs(), chosen


def flipping_modes(objective: Objective) -> Sequence[int]:
    """Lists the modes whose columns must be flipped together to negate a component."""
    return objective.signed_modes[:1] or (
        objective.tied if len(objective.tied) % 2 else objective.tied[-1:]
    )


def with_one_factor(model: CPModel, objective: Objective, *, upright: bool) -> CPModel:
    """Makes the tied factors identical, by moving any difference of sign into the weights.

    If `upright` is set, each tied column is also flipped to make its entry of largest magnitude
    positive, where that can be done without changing the sign of its weight.
    """
    first, *others = tied = objective.tied
    signs = {m: relative_signs(model.factors[first], model.factors[m]) for m in tied}
    partners = objective.signed_modes[:1] * (len(tied) % 2)
    if upright and (partners or len(tied) % 2 == 0):
        leading = leading_signs(model.factors[first]).to(model.weights.dtype)
        signs = {m: leading * signs.get(m, 1.0) for m in (*tied, *partners)}
    model = with_columns_divided(model, signs, keeps_order=True)
    for mode in others:
        model.factors[mode] = model.factors[first].clone()
    return model
