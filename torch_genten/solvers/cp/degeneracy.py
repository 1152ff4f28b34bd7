"""Signs that a fitted model should not be trusted, and what to do about each."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...results import CPModel
from ...support.alerts import warn
from ...support.arithmetic import as_divisor
from ...support.process_group import ONE_PROCESS, ProcessGroup

# Components cancel if the squared norm of their sum is below this share of their squared weights.
# Converged fits of real tensors kept a tenth or more.
_CANCELLED_SHARE = 0.08
# This larger share is enough if their squared weights are also `_LARGE` times the model's squared
# norm. A default run on a tensor with no best fit kept a fifth.
_LARGE_CANCELLED_SHARE = 0.25
_LARGE = 3.0
# A ridge that is this share of the loss holds the components back, so they are not diverging.
_HOLDING_SHARE = 0.01
# Two components are twins if the product of their cosines in all modes reaches this. In good fits
# to real tensors, it reached 0.71.
_TWIN_COSINE = 0.9
# They are also twins if the product over all modes but one reaches this. Good fits reached 0.95.
_TWIN_COSINE_BUT_FOR_ONE_MODE = 0.99
# A component has collapsed below this share of the heaviest weight, where it changes no digit of a
# float64 fit.
_COLLAPSED_SHARE = 1e-8
# Under a penalty, a component below this share of the heaviest weight is bound to collapse.
_PENALISED_SHARE = 1e-4
# Under a learned prior, a component has faded away below this share of the model's error.
_FADED_SHARE = 1e-3


class DoubtfulModel(UserWarning):
    """Warns that some components of a fitted CP model should not be interpreted.

    The components may have diverged and cancel each other, be twins with nearly the same pattern,
    or have collapsed to zero. The model's predictions can still be good. A fit gives at most one
    such warning, which names the components (counted from 1) and a remedy. A fit with `fixed_modes`
    gives none.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     model = genten.cp_als(torch.ones(3, 3, 3), 1, l2=100, seed=0)  # far too much l2
        >>> caught[0].category is genten.DoubtfulModel
        True
        >>> print(caught[0].message)
        Component 1 of 1 collapsed to zero. Lower l2 or the rank.
    """


def warn_if_degenerate(model: CPModel, sharers: ProcessGroup = ONE_PROCESS) -> CPModel:
    """Warns once if components have diverged, are twins or have collapsed, and returns the model.

    With fixed modes the components are the user's own, so nothing is said of them. The
    `sharers` are the processes that each have some of the model's rows.
    """
    if model._objective.fixed_modes:
        return model
    collapsed, remedy = _collapsed(model)
    signs: list[str] = []
    if model.weights.any() and has_unique_components(model, sharers):
        weights, cosines = _weights_and_cosines(model, sharers)
        if not _is_held_by_a_ridge(model):
            signs += _cancelling(weights, cosines.prod(0))
        signs = signs or [*_twins(weights * ~collapsed, cosines, model)]
    if collapsed.any():
        signs.append(f"{name_components(collapsed)} collapsed to zero. {remedy}")
    if signs:
        warn(" ".join(signs), DoubtfulModel)
    return model


def has_unique_components(model: CPModel, sharers: ProcessGroup = ONE_PROCESS) -> bool:
    """Returns False for a matrix with no constraint or penalty, whose components mix at will.

    How they overlap then says nothing of the fit, and a matrix always has a best one.
    """
    objective = model._objective
    lengths = map(sum, zip(*sharers.gather(model._shape), strict=True))
    is_pinned = bool(objective.nonnegative_modes or objective.given or objective.fixed_modes)
    return is_pinned or sum(length > 1 for length in lengths) > 2


def _is_held_by_a_ridge(model: CPModel) -> bool:
    objective = model._objective
    if not objective.l2 or model.fit is None:  # only least squares has a loss that counts from 0
        return False
    order = len(model.factors)
    ridge = objective.l2 * order * float((model.weights.cpu().double().abs() ** (2 / order)).sum())
    return ridge >= _HOLDING_SHARE * model.history[-1].loss


def _weights_and_cosines(model: CPModel, sharers: ProcessGroup) -> tuple[Tensor, Tensor]:
    """Returns the weights for unit columns, and for each mode the cosines between its columns."""
    weights = model.weights.cpu().double()
    gram = kernels_for(model.weights.device).gram
    grams = sharers.sum(torch.stack(list(map(gram, model.factors)))).cpu().double()
    # Under `Simplex`, the columns do not have unit length.
    lengths = as_divisor(grams.diagonal(0, 1, 2).sqrt())
    cosines = grams / lengths[:, None] / lengths[:, :, None]
    return weights / weights.abs().max() * lengths.prod(0), cosines


def _twins(weights: Tensor, cosines: Tensor, model: CPModel) -> Iterator[str]:
    """Components that differ in one mode alone add up to one, so their split is arbitrary."""
    together = cosines.prod(0) * torch.outer(weights, weights).sign()
    are_twins = together >= _TWIN_COSINE
    if not (model._objective.given or model._objective.tied):  # those may decide the split
        but_for_one = cosines.abs().sort(0).values[1:].prod(0)
        are_twins |= (but_for_one >= _TWIN_COSINE_BUT_FOR_ONE_MODE) & (together > 0)
    flags = are_twins.fill_diagonal_(False).any(0)
    if flags.any():
        yield (
            f"{name_components(flags)} are twins: each has nearly the same pattern as another, "
            "so how they share it means little. A lower rank may fit as well, which select_rank "
            "can tell."
        )


def _cancelling(weights: Tensor, cosines: Tensor) -> Iterator[str]:
    # The model's length along a component is that component's weight, unless others overlap it.
    along = cosines @ weights
    for share, size in ((_LARGE_CANCELLED_SHARE, _LARGE), (_CANCELLED_SHARE, 0.0)):
        suspects = along.abs() < share * weights.abs()
        theirs = weights * suspects
        squares = float(theirs @ theirs)
        if theirs @ cosines @ theirs < share * squares and squares > size * (weights @ along):
            yield (
                f"{name_components(suspects)} have diverged and cancel each other, so their "
                "weights and factors mean little, though the model's predictions may be good. For "
                "components that can be read, try l2, nonnegative or a lower rank, and compare "
                "the fits by their held-out error."
            )
            return


def _collapsed(model: CPModel) -> tuple[Tensor, str]:
    """Flags the components that have collapsed, and names a remedy."""
    weights = model.weights.cpu().double().abs()
    l2 = model._objective.l2
    share, remedy = _COLLAPSED_SHARE, "Lower the rank, or try another start."
    if model._objective.penalised_modes:
        share, remedy = _PENALISED_SHARE, "Lower the penalties' strength, or the rank."
    elif l2:
        share, remedy = _PENALISED_SHARE, "Lower l2 or the rank."
    elif model._objective.learns_prior and model.fit is not None:
        share = max(share, _FADED_SHARE * (1 - model.fit))
        remedy = "The data support no more; lower the rank."
    collapsed = weights <= weights.max() * share
    collapsed |= bool(l2) and model.fit is not None and abs(model.fit) < _COLLAPSED_SHARE**1.5
    is_the_tensor_zero = model.fit == 1 and not weights.any()
    return collapsed & (not is_the_tensor_zero), remedy


def name_components(flags: Tensor) -> str:
    numbers = [str(number + 1) for number in flags.nonzero().flatten().tolist()]
    if len(numbers) > 6:
        return f"{len(numbers)} of the {len(flags)} components"
    if len(numbers) == 1:
        return f"Component {numbers[0]} of {len(flags)}"
    return f"Components {', '.join(numbers[:-1])} and {numbers[-1]} of {len(flags)}"
