"""One step of a stream under least squares: ALS on the old model plus the new nonzeros."""

import math

import torch
from torch import Tensor

from ...objective import Objective
from ...results import CPModel
from ...results.measures import model_norm
from ...support.alerts import warn
from ...support.arithmetic import as_divisor, largest_magnitude, times_power_of_two
from ...tensors.coo import Coo
from ...tensors.layouts.planning import lay_out
from ...tensors.streamed import StreamedTensor
from ..als.problem import AlsProblem
from ..data import take_data
from ..driver.run import Run
from ..options import CpOptions
from .past import Past

# A fit below this gets a warning. On such real streams, a refit could raise it by a third.
_LEAST_FIT = 0.05


def refit(past: Past, x: Coo, new_rows: Tensor, options: CpOptions) -> CPModel:
    """Fits the past and `x`, from the old model with `new_rows` for the new slices.

    A slice whose row is multiplied by √d has the weight d in the loss.
    """
    model = past.model
    rank = len(past.model.weights)
    weights, factors = past.as_last_fitted(0.5)
    stand_in = weights + _shrinkage(weights, factors, past.objective)
    unexplained = _unexplained_share(weights, stand_in, factors, model.fit)
    factors = past.scaled(factors, (past.now / past.before).sqrt())
    new = lay_out(x, "auto", rank)[0]
    tensor = StreamedTensor(x.shape, new, stand_in, past.padded(factors))

    data = take_data(tensor, rank, least_peak=largest_magnitude(stand_in))
    norm = model_norm(times_power_of_two(stand_in, -data.exponent), factors)
    data = data._replace(squared_norm=data.squared_norm + (1 + unexplained) * norm * norm)
    start = past.padded(past.scaled(model.factors, past.now.sqrt()))
    start[past.mode][past.length :] = new_rows
    options.init = model.weights, start
    # ALS alone would never move a component to a new pattern that shares no row with it.
    options.refine = 0 if past.objective.fixed_modes else 1
    run: Run[CPModel] = Run(options, accelerate=None)
    fitted = run.solve(AlsProblem(data, past.objective, options, run))
    fitted.factors[past.mode][: past.length] /= past.now.sqrt()[:, None]
    if (fitted.fit or 0.0) < _LEAST_FIT:
        warn(
            f"the model's fit is below {_LEAST_FIT}, so updates forget nearly all of the data, and "
            "can end well below a refit. For counts, use the Poisson loss"
        )
    return fitted


def _shrinkage(weights: Tensor, factors: list[Tensor], objective: Objective) -> Tensor:
    """Returns what `l2` took from the weights. Each update would otherwise take it again."""
    if not objective.l2:
        return torch.zeros_like(weights)
    wide = weights.cpu().double()
    power = 2 / len(objective.free_modes) - 1
    gram = torch.stack([(factor.T @ factor).cpu().double() for factor in factors]).prod(0)
    pulls = objective.l2 * as_divisor(wide) ** power
    # A component at which the loss curves downwards is at no minimum, but on its way to zero.
    pulls *= -power * pulls < wide * gram.diagonal()
    # Components that are alike would each restore the same part, so they share it.
    given_back = pulls / as_divisor(gram.abs() @ (pulls > 0).double())
    return given_back.to(weights.dtype).to(weights.device)


def _unexplained_share(
    weights: Tensor, stand_in: Tensor, factors: list[Tensor], fit: float | None
) -> float:
    """Returns the old data's unexplained sum of squares, as a share of the stand-in's.

    The residual of a least-squares fit is orthogonal to the model, so they follow from `fit`.
    """
    norm = model_norm(stand_in, factors)
    if fit is None or fit <= 0 or not 0 < norm < math.inf:
        return 0.0
    explained = 1 - (model_norm(stand_in - weights, factors) / norm) ** 2
    return max(explained / (fit * (2 - fit)) - 1, 0.0)
