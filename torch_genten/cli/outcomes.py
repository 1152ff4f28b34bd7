"""What `torch-genten cp` says of the fit at each rank, and of how the ranks compare."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..analysis.ranks import held_out_name, least_sufficient
from ..results import CPModel
from ..results.plots import Curve, plot_ranks
from .penalties import describe_penalties, penalties_as_json


class Outcome(NamedTuple):
    """The result at one rank.

    Attributes:
        agreement: the mean cosine between the best start's components and the other starts'.
        stability: how well each component recurs on resampled data. Only the chosen rank has it.
    """

    model: CPModel
    agreement: float | None
    interrupted: bool
    seconds: float
    warnings: list[str]
    stability: list[float] | None = None


def finite(number: float | None) -> float | None:
    """Returns the number, or None for NaN and infinity, which JSON cannot hold."""
    return number if number is not None and math.isfinite(number) else None


def summary(outcome: Outcome) -> dict[str, Any]:
    model = outcome.model
    return {
        "rank": len(model.weights),
        "fit": model.fit,
        "loss": finite(model.history[-1].loss),
        "held_out": finite(model.held_out),
        "standard_error": None if model.held_out is None else finite(model._standard_error),
        "iterations": len(model.history),
        "converged": model.converged,
        "interrupted": outcome.interrupted,
        "agreement": outcome.agreement,
        "stability": outcome.stability,
        "seconds": outcome.seconds,
        "weights": model.weights.tolist(),
        "shares": list(map(finite, model.shares.tolist())),
        "penalties": penalties_as_json(model),
    }


def _describe(outcome: Outcome) -> str:
    model = outcome.model
    quality = f"loss {model.history[-1].loss:.8g}" if model.fit is None else f"fit {model.fit:.6g}"
    if model.held_out is not None:
        quality += f", {held_out_name(model)} {model.held_out:.6g} ± {model._standard_error:.2g}"
    ending = "converged" if model.converged else "stopped by --max-iter"
    agreed = "" if outcome.agreement is None else f", agreement {outcome.agreement:.2f}"
    return (
        f"rank {len(model.weights)}: {quality}{agreed} after {len(model.history)} iterations "
        f"({'interrupted' if outcome.interrupted else ending}), {outcome.seconds:.2f} s"
    )


def best_of(outcomes: Sequence[Outcome]) -> CPModel | None:
    """Returns the model that `select_rank` would choose, if several ranks have a held-out error."""
    known = [o.model for o in outcomes if finite(o.model.held_out) is not None]
    return least_sufficient(known) if len(known) > 1 else None


def describe_outcomes(outcomes: Sequence[Outcome]) -> list[str]:
    lines = []
    for outcome in outcomes:
        lines += [_describe(outcome), *describe_penalties(outcome.model)]
    lines += [_describe_choice(outcomes)] if outcomes[1:] else []
    for stability in filter(None, (outcome.stability for outcome in outcomes)):
        listed = ", ".join(f"{cosine:.2f}" for cosine in stability)
        lines.append(f"stability of its components on resampled data, where 1 is best: {listed}")
    return lines


def _describe_choice(outcomes: Sequence[Outcome]) -> str:
    best = best_of(outcomes)
    if best is None:
        return "a higher rank always fits better; to find the best one, add --holdout 0.1"
    rank, ranks = len(best.weights), [len(outcome.model.weights) for outcome in outcomes]
    edge = "; it is the highest that was tried, so try higher ones too" * (rank == max(ranks))
    name = held_out_name(best)
    if any(outcome.model._shortfall() < best._shortfall() for outcome in outcomes):
        return f"best: rank {rank}, the lowest whose {name} is within a standard error of the least"
    return f"best: rank {rank}, which has the least {name}{edge}"


def plot_comparison(outcomes: Sequence[Outcome]) -> Any:
    by_rank = {facts["rank"]: facts for facts in map(summary, outcomes)}

    def known(key: str) -> dict[int, float]:
        return {rank: facts[key] for rank, facts in by_rank.items() if facts[key] is not None}

    quality = "fit" if known("fit") else "loss"
    errors = dict.fromkeys(by_rank, 0.0) | known("standard_error")
    curves = [
        Curve(quality, known(quality)),
        Curve(held_out_name(outcomes[0].model), known("held_out"), errors),
        Curve("agreement", known("agreement"), limits=(0, 1.05)),
    ]
    best = best_of(outcomes)
    drawn = [curve for curve in curves if curve.values]
    return plot_ranks(list(by_rank), drawn, best and len(best.weights))
