"""One step of a stream under least squares: ALS on the old model plus the new nonzeros."""

import math

from torch import Tensor

from ...results import CPModel
from ...results.measures import model_norm
from ...support.alerts import warn
from ...support.arithmetic import largest_magnitude, times_power_of_two
from ...tensors.coo import Coo
from ...tensors.layouts.planning import lay_out
from ...tensors.streamed import StreamedTensor
from ..als.problem import AlsProblem
from ..data import take_data
from ..driver.run import Run
from ..options import CpOptions
from .past import Past
from .stand_in import stand_in_for

# A fit below this gets a warning. On real streams with so low a fit, refitting all the entries
# could raise it by a third.
_LEAST_FIT = 0.05


def refit(past: Past, x: Coo, new_rows: Tensor, options: CpOptions) -> CPModel:
    """Fits the past and `x`, from the old model with `new_rows` for the new slices.

    A slice whose row is multiplied by √d has the weight d in the loss.
    """
    model = past.model
    rank = len(past.model.weights)
    weights, factors = past.as_last_fitted(0.5)
    stand_in, factors, given_back = stand_in_for(weights, factors, past.objective)
    unexplained = _unexplained_share(given_back, stand_in, factors, model.fit)
    factors = past.scaled(factors, (past.now / past.before).sqrt())
    new = lay_out(x, "auto", rank)[0]
    tensor = StreamedTensor(x.shape, new, stand_in, past.padded(factors))

    data = take_data(tensor, rank, least_peak=largest_magnitude(stand_in))
    norm = model_norm(times_power_of_two(stand_in, -data.exponent), factors)
    data = data._replace(
        gaps=past.new_gaps, squared_norm=data.squared_norm + (1 + unexplained) * norm * norm
    )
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


def _unexplained_share(
    given_back: Tensor, stand_in: Tensor, factors: list[Tensor], fit: float | None
) -> float:
    """Returns the old data's unexplained sum of squares, as a share of the stand-in's.

    The residual of a least-squares fit is orthogonal to the model, so the model's norm and its
    `fit` determine that sum.
    """
    norm = model_norm(stand_in, factors)
    if fit is None or fit <= 0 or not 0 < norm < math.inf:
        return 0.0
    explained = 1 - (model_norm(given_back, factors) / norm) ** 2
    return max(explained / (fit * (2 - fit)) - 1, 0.0)
