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
# A component has collapsed below this share of the heaviest weight, where it changes no digit of a
# float64 fit. Under a penalty, one that is below the second share is bound to get there.
_COLLAPSED_SHARE, _PENALISED_SHARE = 1e-8, 1e-4
# Under a learned prior, a component has faded away below this share of the model's error.
_FADED_SHARE = 1e-3


class DoubtfulModel(UserWarning):
    """Warns that some of a model's components mean nothing: they cancel, or have collapsed."""


def warn_if_degenerate(model: CPModel, sharers: ProcessGroup = ONE_PROCESS) -> CPModel:
    """Warns once if components have diverged or collapsed, and returns the model.

    With fixed modes the components are the user's own, so nothing is said of them. The
    `sharers` are the processes that each have some of the model's rows.
    """
    if model._objective.fixed_modes:
        return model
    if signs := [*_cancelling(model, sharers), *_collapsed(model)]:
        warn(" ".join(signs), DoubtfulModel)
    return model


def _cancelling(model: CPModel, sharers: ProcessGroup) -> Iterator[str]:
    weights = model.weights.cpu().double()
    if not weights.any():
        return
    weights = weights / weights.abs().max()
    gram = kernels_for(model.weights.device).gram
    cosines = sharers.sum(torch.stack(list(map(gram, model.factors)))).cpu().double().prod(0)
    # Under `Simplex`, the columns do not have unit length.
    lengths = as_divisor(cosines.diagonal().sqrt())
    cosines = cosines / lengths / lengths[:, None]
    weights = weights * lengths
    # The model's length along a component is that component's weight, unless others overlap it.
    along = cosines @ weights
    for share, size in ((_LARGE_CANCELLED_SHARE, _LARGE), (_CANCELLED_SHARE, 0.0)):
        suspects = along.abs() < share * weights.abs()
        theirs = weights * suspects
        squares = float(theirs @ theirs)
        if theirs @ cosines @ theirs < share * squares and squares > size * (weights @ along):
            yield (
                f"{_name(suspects)} have diverged and cancel each other, so their weights and "
                "factors mean little. Raise l2, make the factors nonnegative, or lower the rank."
            )
            return


def _collapsed(model: CPModel) -> Iterator[str]:
    if model.fit == 1 and not model.weights.any():
        return  # the tensor itself is zero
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
    if collapsed.any():
        yield f"{_name(collapsed)} collapsed to zero. {remedy}"


def _name(flags: Tensor) -> str:
    numbers = [str(number + 1) for number in flags.nonzero().flatten().tolist()]
    if len(numbers) > 6:
        return f"{len(numbers)} of the {len(flags)} components"
    if len(numbers) == 1:
        return f"Component {numbers[0]} of {len(flags)}"
    return f"Components {', '.join(numbers[:-1])} and {numbers[-1]} of {len(flags)}"
