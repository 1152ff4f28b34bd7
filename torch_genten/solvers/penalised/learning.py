"""Learns the strength of `Smooth`, by leaving whole slices out.

To fit the tensor anew for each strength and each choice of slices would take hundreds of runs. So
the other factors are held at the values of a pilot fit. A slice is then summed up by its best row
and by the loss's curvature in that row, and the trials need no pass over the tensor.
"""

import dataclasses
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.plain.products import product_of_rows
from ...kernels.precision import float64_device
from ...objective import Objective
from ...objective.losses import derivatives
from ...objective.penalties import Smooth, roughness_of
from ...results import CPModel
from ...support.arithmetic import as_divisor, gram_product, times_power_of_two
from ...tensors.coo import without
from ..data import Data

# The strengths to try without a period, as multiples of the loss's mean curvature in a row. The
# method and these constants were chosen on flights, taxi trips and riders of a metro.
_STRENGTHS = [10 ** (power / 2) for power in range(-4, 9)]
# With a period there are two strengths: one between neighbouring rows, and one between rows a
# period apart. Each takes these values.
_DECADES = (0.01, 0.1, 1.0, 10.0, 100.0)
# The pairs in which the first strength is far above the second are left out: they forecast worse.
_PAIRS = [(near, far) for near, far in itertools.product(_DECADES, repeat=2) if near <= 10 * far]
# With a period, the trials forecast this many periods at the end, each from the rows before it.
_FORECAST_PERIODS = 6
# Otherwise cross-validation has this many folds. The slices, or the whole periods of a cyclic mode,
# are dealt to the folds in turn.
_FOLDS = 5
# With a period, the trials' equations need an iterative solver. To save time, they use only this
# many rows at the end of a mode that is not cyclic.
_MOST_ROWS = 500
# They use this many whole periods instead, if that is more.
_MOST_PERIODS = 12
# A mode needs at least this many known slices for a strength to be learned.
LEAST_KNOWN_SLICES = 3
# The tolerance to which the trials' equations are solved.
_TOLERANCE = 1e-4


class SliceInformation(NamedTuple):
    """The loss's curvature in each row of a factor that has been multiplied by the weights.

    A step d in row t raises the loss by shares[t] · dᵀ system d.
    """

    system: Tensor
    shares: Tensor


def learned(smooth: Smooth, rows: Tensor, information: SliceInformation) -> Smooth:
    """Returns the penalty with the strength that best predicts rows which are left out."""
    rows, system, shares = (tensor.cpu().double() for tensor in (rows, *information))
    end = int(shares.nonzero()[-1]) + 1
    if smooth.period and not smooth.cyclic:
        first = max(end - max(_MOST_ROWS, _MOST_PERIODS * smooth.period), 0)
        rows, shares = rows[first:end], shares[first:end]
    unit = float(system.diagonal().mean() * shares[shares > 0].mean()) or 1.0
    values, vectors = torch.linalg.eigh(system)
    # In the basis of the eigenvectors, each column is a separate problem. The columns are centred,
    # since `Smooth` does not penalise a constant.
    holds = shares[:, None] * values.clamp(min=1e-9 * float(values[-1])) / unit
    rows = (rows - shares @ rows / shares.sum()) @ vectors
    rows /= as_divisor(rows.abs().max())

    folds = _folds(smooth, shares > 0)
    seen, judged = (
        torch.cat([holds * flags[:, None] for flags in part], 1)
        for part in zip(*folds, strict=True)
    )
    rows = rows.repeat(1, len(folds))

    def error(candidate: Smooth) -> float:
        guesses = roughness_of([candidate]).solve(seen, seen * rows, _TOLERANCE)
        return float((judged * (guesses - rows).square()).sum())

    candidates = (
        dataclasses.replace(smooth, strength=s) for s in (_PAIRS if smooth.period else _STRENGTHS)
    )
    best = min(candidates, key=error).strength
    found = [
        float(f"{unit * part:.3g}") for part in (best if isinstance(best, tuple) else [best or 0.0])
    ]
    return dataclasses.replace(smooth, strength=(found[0], found[1]) if smooth.period else found[0])


def _folds(smooth: Smooth, known: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each trial, flags the rows that it sees, and those by which it is judged."""
    places = torch.arange(len(known), device="cpu")
    period = smooth.period or 1
    if smooth.period and not smooth.cyclic:
        origins = range(len(known) - period, period - 1, -period)[:_FORECAST_PERIODS]
        folds = [
            (places < origin, (places >= origin) & (places < origin + period)) for origin in origins
        ]
        if usable := [fold for fold in folds if all((flags & known).any() for flags in fold)]:
            return usable
    groups = known.cumsum(0) if len(known) < 2 * period or period == 1 else places // period
    return [(groups % _FOLDS != fold, groups % _FOLDS == fold) for fold in range(_FOLDS)]


def entrywise_information(
    data: Data, objective: Objective, implicit_zeros: bool, model: CPModel, mode: int
) -> SliceInformation:
    """Sums the loss's curvature over the entries, for a solver that works entry by entry."""
    place = float64_device(model.weights.device)
    weights, *factors = (tensor.to(place).double() for tensor in (model.weights, *model.factors))
    weights = times_power_of_two(weights, -data.exponent)
    system = weights.new_zeros(len(weights), len(weights))
    traces = weights.new_zeros(len(factors[mode]))
    has_weighted_zeros = implicit_zeros and objective.loss.name == "gaussian"
    for (indices, values), entry_weights in zip(
        data.tensor.parts(), data.weight_parts(), strict=False
    ):
        indices, values = indices.to(place), values.to(place).double()
        terms = product_of_rows(without(list(indices), mode), without(factors, mode))
        modelled = (terms * factors[mode][indices[mode]]) @ weights
        slopes, curvatures = derivatives(objective.loss.value, values, modelled, 2)
        if implicit_zeros and objective.loss.name not in ("gaussian", "poisson"):
            # The unstored zeros add to this loss's curvature too, but are not in the sum. Squared
            # slopes stand in for that, since under the model they have the curvature's mean.
            curvatures = curvatures.maximum(slopes.square())
        holds = curvatures.clamp(min=0) / 2 * torch.as_tensor(entry_weights).to(place)
        holds -= objective.unstored_weight * has_weighted_zeros
        system += terms.T @ (terms * holds[:, None])
        traces.index_add_(0, indices[mode], holds * terms.square().sum(1))
    if implicit_zeros:  # every slice has the same cells, however few of them are stored
        traces.fill_(1)
        if mode in data.gaps:
            traces[data.gaps[mode].to(place)] = 0
    if has_weighted_zeros:
        system += objective.unstored_weight * traces.sum() * gram_product(without(factors, mode))
    return SliceInformation(system, traces / as_divisor(traces.sum()))
