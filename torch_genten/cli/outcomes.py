"""What `torch-genten cp` says of the fit at each rank, and of how the ranks compare."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..results import CPModel
from ..results.plots import plot_ranks
from .penalties import describe_penalties, penalties_as_json


class Outcome(NamedTuple):
    """The result at one rank.

    `agreement` is that of the other starts with the best.
    """

    model: CPModel
    agreement: float | None
    interrupted: bool
    seconds: float
    warnings: list[str]


def finite(number: float | None) -> float | None:
    """Returns None for what JSON cannot hold."""
    return number if number is not None and math.isfinite(number) else None


def summary(outcome: Outcome) -> dict[str, Any]:
    model = outcome.model
    return {
        "rank": len(model.weights),
        "fit": model.fit,
        "loss": finite(model.history[-1].loss),
        "held_out": finite(model.held_out),
        "iterations": len(model.history),
        "converged": model.converged,
        "interrupted": outcome.interrupted,
        "agreement": outcome.agreement,
        "seconds": outcome.seconds,
        "weights": model.weights.tolist(),
        "shares": list(map(finite, model.shares.tolist())),
        "penalties": penalties_as_json(model),
    }


def _describe(outcome: Outcome) -> str:
    model = outcome.model
    quality = f"loss {model.history[-1].loss:.8g}" if model.fit is None else f"fit {model.fit:.6g}"
    if model.held_out is not None:
        quality += f", {_held_out_name(model)} {model.held_out:.6g}"
    ending = "converged" if model.converged else "stopped by --max-iter"
    agreed = "" if outcome.agreement is None else f", agreement {outcome.agreement:.2f}"
    return (
        f"rank {len(model.weights)}: {quality}{agreed} after {len(model.history)} iterations "
        f"({'interrupted' if outcome.interrupted else ending}), {outcome.seconds:.2f} s"
    )


def _held_out_name(model: CPModel) -> str:
    return f"held-out {'loss' if model.fit is None else 'error'}"


def best_of(outcomes: Sequence[Outcome]) -> CPModel | None:
    """Returns the model with the least held-out error, if several ranks have one."""
    known = [o.model for o in outcomes if finite(o.model.held_out) is not None]
    return min(known, key=lambda m: (m.held_out, len(m.weights))) if len(known) > 1 else None


def describe_outcomes(outcomes: Sequence[Outcome]) -> list[str]:
    lines = []
    for outcome in outcomes:
        lines += [_describe(outcome), *describe_penalties(outcome.model)]
    return [*lines, _describe_choice(outcomes)] if outcomes[1:] else lines


def _describe_choice(outcomes: Sequence[Outcome]) -> str:
    best = best_of(outcomes)
    if best is None:
        return "a higher rank always fits better; to find the best one, add --holdout 0.1"
    rank, ranks = len(best.weights), [len(outcome.model.weights) for outcome in outcomes]
    edge = "; it is the highest that was tried, so try higher ones too" * (rank == max(ranks))
    return f"best: rank {rank}, which has the least {_held_out_name(best)}{edge}"


def plot_comparison(outcomes: Sequence[Outcome]) -> Any:
    ordered = sorted(map(summary, outcomes), key=lambda facts: facts["rank"])
    quality = "loss" if ordered[0]["fit"] is None else "fit"
    keys = {
        quality: quality,
        _held_out_name(outcomes[0].model): "held_out",
        "agreement": "agreement",
    }
    columns = {
        name: [facts[key] for facts in ordered]
        for name, key in keys.items()
        if ordered[0][key] is not None
    }
    return plot_ranks([facts["rank"] for facts in ordered], columns)
