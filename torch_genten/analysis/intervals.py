"""`bootstrap`: how far each loading might be from the one that was fitted."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..results import CPModel
from ..results.labels import list_names, mode_names
from ..solvers.cp.degeneracy import DoubtfulModel, has_unique_components, name_components
from ..solvers.driver.restarts import derived_seed
from ..support import checks
from ..support.alerts import warn
from ..support.arithmetic import as_divisor
from ..support.interfaces import Array, Coordinates, TensorLike
from ..support.progress import Bar
from ..tensors.coo import without
from .comparison import column_sum_product
from .frames import to_frame
from .given_data import check_scale, take_given
from .resampling import LEAST_STABILITY, Resampler, matched_to

if TYPE_CHECKING:  # these are optional, and are imported only when they are used
    from matplotlib.figure import Figure
    from pandas import DataFrame

# A sample moves the fit very little. With the usual tolerance, a refit would stop near its start.
# The other losses need less of it than least squares, whose tolerance is on the fit.
_TOLERANCE_OF_SQUARES, _TOLERANCE = 1e-8, 1e-6
_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """What `bootstrap` returns.

    Attributes:
        model: the model whose loadings these are.
        low: the lower end of each loading's interval, as matrices shaped like the factors.
        high: the upper ends, in the same form.
        level: the chance that an interval is meant to have of holding the true loading.
    """

    model: CPModel
    low: list[Tensor]
    high: list[Tensor]
    level: float

    def to_frame(self) -> "DataFrame":
        """Lists the loadings with their intervals. It needs pandas.

        Returns:
            The table of `CPModel.to_frame`, with the further columns `low` and `high`.
        """
        return to_frame(self.model, {"low": self.low, "high": self.high})

    def plot(self, *, components: int = 16) -> "Figure":
        """Draws the model with its intervals. It needs matplotlib.

        Args:
            components: the number of components to draw, from the first.

        Returns:
            The figure of `CPModel.plot`, with bands on its lines and whiskers under its bars.
        """
        return self.model._plot(components, list(zip(self.low, self.high, strict=True)))

    def __repr__(self) -> str:
        return f"Intervals(level={self.level:g}, model={self.model})"


def bootstrap(
    model: CPModel,
    x: TensorLike,
    samples: int = 100,
    level: float = 0.95,
    seed: int | None = None,
    *,
    entry_weights: Array | Sequence[float] | None = None,
    missing: Coordinates | None = None,
    duplicates: str | None = None,
    progress: bool | None = None,
) -> Intervals:
    """Finds an interval for each loading, by refitting the model to resampled data.

    The intervals take the noise of different cells to be independent, and the rank to be right.

    Args:
        model: a model from `cp_als`, `cp_complete` or `gcp`. Each refit has its loss and its
            penalties, and starts from it.
        x: the data that it was fitted to.
        samples: the number of refits.
        level: the chance that an interval holds the true loading, between 0 and 1.
        seed: for the resampling. None draws from torch's generator.
        entry_weights: the weights that the fit was given, since the model does not keep them.
        missing: the unknown cells that the fit was given, for the same reason.
        duplicates: how the fit merged repeated coordinates, if not in its default way.
        progress: whether to show a progress bar. None shows one for a long run, on a terminal or
            in a notebook.

    Returns:
        An object with `low` and `high`, each a list of matrices shaped like `model.factors`. Its
        `to_frame()` lists them beside the loadings, and its `plot()` draws them.

    Raises:
        ValueError: if `x` does not have the model's shape and labels, or if the model was fitted
            with weights that are not given, or with a function of yours that storing it has lost.
        TypeError: if `model` is not a `CPModel`.

    Example:
        >>> counts = torch.tensor([[40, 21], [79, 42], [22, 9]])
        >>> model = genten.gcp(counts, 1)
        >>> intervals = genten.bootstrap(model, counts, samples=20, seed=0)
        >>> bool((intervals.low[0] < model.factors[0]).all())
        True
    """
    samples = checks.check_integer("samples", samples, 2)
    if not 0 < checks.check_nonnegative("level", level) < 1:
        raise ValueError(f"level is {level}, but it must lie between 0 and 1, as 0.95 does")
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    seed = checks.check_seed("seed", seed)
    bar = Bar.from_option(progress)
    _check_can_be_refitted(model, x, entry_weights)
    resampler = Resampler(model, x, entry_weights, missing, duplicates)

    # The noise of a count is alike at all sizes on the scale of its square root.
    power = 0.5 if model._counts_events else 1.0
    centres = [factor.detach().cpu().double() ** power for factor in model.factors]
    variances = [torch.zeros_like(centre) for centre in centres]
    stability = centres[0].new_zeros(len(model.weights))
    tol = _TOLERANCE_OF_SQUARES if model._objective.loss.name == "gaussian" else _TOLERANCE
    options = {"init": tuple(model), "tol": tol, "max_iter": _MOST_ITERATIONS}
    for number in bar(range(samples), "bootstrap"):
        refitted = resampler.refit(derived_seed(seed, number), accelerate=True, **options)
        factors, cosines = matched_to(model, refitted)
        stability += cosines / samples
        for variance, factor, centre in zip(variances, factors, centres, strict=True):
            variance += (factor**power - centre).square() / samples
    _warn_of_unstable_components(model, stability)

    normal = statistics.NormalDist().inv_cdf((1 + level) / 2)
    # This is Student's quantile to first order, since the variances come from so few samples.
    reach = normal + (normal**3 + normal) / (4 * samples)
    low, high = [], []
    for mode, (centre, variance) in enumerate(zip(centres, variances, strict=True)):
        if model._counts_events and mode in model._objective.free_modes:
            variance = variance.maximum(_variance_of_counting(model, mode))
        ends = torch.stack([centre - reach * variance.sqrt(), centre + reach * variance.sqrt()])
        if mode in model._objective.nonnegative_modes:
            ends = ends.clamp(min=0)
        lower, upper = (ends ** (1 / power)).to(model.weights)
        low.append(lower)
        high.append(upper)
    return Intervals(model, low, high, level)


def _check_can_be_refitted(model: Any, x: TensorLike, entry_weights: object) -> None:
    if not isinstance(model, CPModel):
        raise TypeError(f"model must be a CPModel, but it is a {type(model).__name__}")
    if model._objective.has_entry_weights and entry_weights is None:
        raise ValueError("the model was fitted with entry_weights; pass them to bootstrap too")
    if model._objective.has_lost_user_code:
        raise ValueError(
            "the model was fitted with a loss or a penalty of your own, which storing it has lost; "
            "fit it again, with init=model"
        )
    given = take_given(model, x, "x", "refuse")
    check_scale(model, given)
    names = mode_names(model.labels, len(model.factors))
    pairs = zip(names, given.rows, model._shape, strict=True)
    if others := [name for name, rows, n in pairs if rows.tolist() != list(range(n))]:
        raise ValueError(
            f"x does not have the model's rows in {list_names(others)}; pass the data that the "
            "model was fitted to, and the model from before any forecast"
        )


def _variance_of_counting(model: CPModel, mode: int) -> Tensor:
    """The root of a count has a variance of a quarter, even where no resampling shows any."""
    factors = [factor.detach().cpu().double() for factor in model.factors]
    events_per_loading = model.weights.cpu().double() * column_sum_product(without(factors, mode))
    shares = factors[mode] / as_divisor(factors[mode].norm(dim=0))
    # A label that has nearly all of its column cannot vary, since the column has a fixed length.
    return (1 - shares.square()) / 4 / as_divisor(events_per_loading)


def _warn_of_unstable_components(model: CPModel, stability: Tensor) -> None:
    if len(stability) > 1 and not has_unique_components(model):
        warn(
            "the components of a matrix can be mixed at will, so these intervals hold for one "
            "arbitrary mix. Fit it with nonnegative=True for components that can be read.",
            DoubtfulModel,
        )
    elif (is_unstable := stability < LEAST_STABILITY).any():
        warn(
            f"{name_components(is_unstable)} changed greatly from sample to sample, so the "
            "intervals there mean little. A lower rank may be stable, which select_rank can tell.",
            DoubtfulModel,
        )
