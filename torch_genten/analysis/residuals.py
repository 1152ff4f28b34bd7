"""Each slice's error, and how far that is beyond what chance alone would give."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..objective import Objective
from ..results import CPModel
from ..results.labels import absent_labels, find_mode
from ..support.alerts import warn
from ..support.arithmetic import as_divisor
from .comparison import Comparison, SliceSums, gap_flags, unknown_slices
from .given_data import GivenData, check_scale, take_given
from .trends import robust_slope, robust_spread

# Two events in one cell add 2 to a slice's error beyond chance. With this much more variance, one
# such coincidence in an all but empty slice is no surprise.
_COINCIDENCE_VARIANCE = 4.0
# The extra variance of real counts differs from slice to slice, by about this share of itself.
_OVERDISPERSION_SPREAD = 0.5


def residuals(model: CPModel, x: Any, mode: int | str) -> Tensor:
    mode = find_mode(mode, model.labels, len(model.factors))
    given = take_given(model, x, "x", "refuse")
    check_scale(model, given)
    factors = [factor.cpu()[rows] for factor, rows in zip(model.factors, given.rows, strict=True)]
    unknown = {}
    if model._objective.unstored == "zero":
        unknown = unknown_slices(_possible_gaps(model, given), given.source)
    for m, flags in unknown.items():
        factors[m][flags] = 0
    comparison = Comparison(model._objective, model.weights, factors, given.source)
    if comparison.has_zeros and not comparison.sums_zeros:
        warn(
            f"under the {model._objective.loss.name} loss, residuals leaves out the zeros that x "
            "does not store; to count them, pass a dense x"
        )
    sums = comparison.slice_sums([mode])[mode]
    errors = slice_errors(sums, comparison)
    if not comparison.has_zeros:
        errors[sums.entries == 0] = math.nan
    if mode in unknown:
        errors[unknown[mode]] = math.nan
    return errors


def _possible_gaps(model: CPModel, given: GivenData) -> dict[int, Tensor]:
    """Flags the slices of the data that were unknown to the model, or that a calendar added."""
    gaps = {mode: flags[given.rows[mode]] for mode, flags in gap_flags(model).items()}
    labels = given.labels or {}
    for name, absent in absent_labels(labels).items():
        mode = list(labels).index(name)
        flags = torch.tensor(list(map(set(absent).__contains__, labels[name])), device="cpu")
        gaps[mode] = flags | gaps.get(mode, False)
    return gaps


def slice_errors(sums: SliceSums, comparison: Comparison) -> Tensor:
    """Returns the errors in the unit that `CPModel.residuals` describes."""
    objective = comparison.objective
    if objective.loss.name == "poisson":
        # A count's variance is its mean, so chance makes the squared errors add up to the events.
        return sums.errors / as_divisor((sums.data + sums.model) / 2)
    means = sums.errors / as_divisor(sums.entries)
    if objective.loss.name != "gaussian":
        return means
    return comparison.scale * (sums.errors if objective.unstored == "zero" else means).sqrt()


class Surprise(NamedTuple):
    """A slice whose error is larger than that of its likes.

    Attributes:
        multiple: its error, divided by the error that a slice of its size usually has.
        deviations: the number of standard deviations between those two.
    """

    row: int
    multiple: float
    deviations: float


def worst_slices(sums: SliceSums, objective: Objective, count: int) -> list[Surprise]:
    if objective.loss.name == "poisson":
        usual, deviations = _against_counting_noise(sums)
    else:
        usual, deviations = _against_the_other_slices(sums, objective)
    multiples = sums.errors / as_divisor(usual)
    largest, rows = deviations.nan_to_num(0).topk(min(count, len(deviations)))
    return [
        Surprise(row, float(multiples[row]), float(deviations[row]))
        for row in rows[largest > 0].tolist()
    ]


def _against_counting_noise(sums: SliceSums) -> tuple[Tensor, Tensor]:
    """For a Poisson count x of mean m, (x − m)² − x has the mean 0 and the variance 2 m².

    Real counts vary more than that, by a multiple of m² which the larger slices show.
    """
    squares = sums.model_squares
    is_large = squares >= squares.median()
    multiples = ((sums.errors - sums.data) / as_divisor(squares))[is_large]
    extra = multiples.median().clamp(min=0) * squares
    usual = sums.data + extra
    variances = 2 * squares + _COINCIDENCE_VARIANCE + (_OVERDISPERSION_SPREAD * extra).square()
    # The error's distribution has a long upper tail, which the logarithm takes in.
    return usual, (sums.errors / as_divisor(usual)).log() * usual / variances.sqrt()


def _against_the_other_slices(sums: SliceSums, objective: Objective) -> tuple[Tensor, Tensor]:
    """Nothing says how large the noise is, so the slices of the mode are compared."""
    usual = torch.zeros_like(sums.errors)
    deviations = torch.zeros_like(sums.errors)
    sizes = sums.entries if objective.unstored == "missing" else sums.data_squares
    is_measured = (sums.errors > 0) & (sizes > 0)
    if not is_measured.any():
        return usual, deviations
    errors = sums.errors[is_measured]
    entries = sums.entries[is_measured]
    if objective.unstored == "missing":
        expected = entries * errors.sum() / entries.sum()
    else:
        # Noise may be alike in all slices, or grow with their size. The slope says which.
        logarithms = sizes[is_measured].log()
        slope = robust_slope(logarithms.numpy(), errors.log().numpy())
        trend = min(max(slope, 0), 1) * logarithms
        expected = (trend + (errors.log() - trend).median()).exp()
    excess = (errors / expected).log()
    usual[is_measured] = expected
    # The logarithm of a sum of n squared normal errors has a variance of about 2 / n.
    deviations[is_measured] = excess / (2 / entries + robust_spread(excess.numpy()) ** 2).sqrt()
    return usual, deviations
