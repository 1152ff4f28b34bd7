"""`torch-genten cp`: decomposes the tensor in a file."""

import argparse
import contextlib
import json
import math
import os
import time
from typing import Any, NamedTuple

import torch

from ..distributed.processes import join
from ..kernels.devices import device_of_this_process, named_device, repeatable_on
from ..results import CPModel
from ..results.labels import printable
from ..results.plots import plot_ranks
from ..solvers.run.restarts import Restart, compare_starts
from ..support.team import ALONE
from . import outputs
from .components import describe_components
from .fitting import Fit, check_flags, make_fit, runs_als
from .inputs import describe, facts_of, read_input

_COMPARED_RESTARTS = 3
_MAX_THREADS = 1024


class Outcome(NamedTuple):
    """The result at one rank.

    `agreement` is that of the other starts with the best.
    """

    model: CPModel
    agreement: float | None
    interrupted: bool
    seconds: float


def under_torchrun() -> bool:
    named = all(name in os.environ for name in ("RANK", "MASTER_ADDR"))
    return named and os.environ.get("WORLD_SIZE", "1") != "1"


def run(arguments: argparse.Namespace) -> None:
    check_flags(arguments, under_torchrun())
    device = named_device(arguments.device)
    if under_torchrun():
        device = device_of_this_process(device)
    with contextlib.nullcontext() if arguments.seed is None else repeatable_on(device):
        _run_on(device, arguments)


def _run_on(device: torch.device, arguments: argparse.Namespace) -> None:
    if arguments.threads:
        if arguments.threads > _MAX_THREADS:
            raise ValueError(f"--threads is {arguments.threads}, but the limit is {_MAX_THREADS}")
        torch.set_num_threads(arguments.threads)
    team = join(device, arguments.timeout) if under_torchrun() else ALONE
    with team.together():
        if team.leads:
            outputs.check_all(arguments)

    duplicates = "error" if arguments.complete else "sum"
    contents = read_input(arguments, duplicates, team, will_be_prepared=runs_als(arguments))
    facts, base = facts_of(contents), contents.index_base or 0
    fit = make_fit(contents, arguments, device, team, facts)
    if team.leads and not arguments.json:
        print(describe(facts, arguments), flush=True)

    outcomes: list[Outcome] = []
    written: list[str] = []
    for rank in arguments.rank:
        outcomes.append(_fit_rank(fit, rank, arguments))
        with team.together():
            if team.leads:
                written += outputs.write_model(outcomes[-1].model, arguments, base)
        if outcomes[-1].interrupted:
            break
    if team.leads:
        _report(outcomes, facts, written, arguments)
    if outcomes[-1].interrupted:
        raise KeyboardInterrupt


def _fit_rank(fit: Fit, rank: int, arguments: argparse.Namespace) -> Outcome:
    started, path = time.perf_counter(), arguments.checkpoint

    def whole_run(first: Restart) -> CPModel:
        restarts = arguments.restarts or 1
        return fit(rank, seed=first.seed, init=first.init, restarts=restarts, checkpoint=path)

    def one_start(start: Restart) -> CPModel:
        own_path = path and outputs.tagged(path, f"rank{rank}-start{start.number + 1}")
        return fit(rank, seed=start.seed, init=start.init, checkpoint=own_path)

    compared = len(arguments.rank) > 1
    run, count = (
        (one_start, arguments.restarts or _COMPARED_RESTARTS) if compared else (whole_run, 1)
    )
    comparison = compare_starts(run, count, arguments.seed, arguments.init)
    return Outcome(*comparison, time.perf_counter() - started)


def _finite(number: float | None) -> float | None:
    """Returns None for what JSON cannot hold."""
    return number if number is not None and math.isfinite(number) else None


def _summary(outcome: Outcome) -> dict[str, Any]:
    model = outcome.model
    return {
        "rank": len(model.weights),
        "fit": model.fit,
        "loss": _finite(model.history[-1].loss),
        "held_out": _finite(model.held_out),
        "iterations": len(model.history),
        "converged": model.converged,
        "interrupted": outcome.interrupted,
        "agreement": outcome.agreement,
        "seconds": outcome.seconds,
        "weights": model.weights.tolist(),
    }


def _line(outcome: Outcome) -> str:
    model = outcome.model
    quality = f"loss {model.history[-1].loss:.8g}" if model.fit is None else f"fit {model.fit:.6g}"
    if model.held_out is not None:
        quality += f", held-out {'loss' if model.fit is None else 'error'} {model.held_out:.6g}"
    ending = "converged" if model.converged else "stopped by --max-iter"
    agreed = "" if outcome.agreement is None else f", agreement {outcome.agreement:.2f}"
    return (
        f"rank {len(model.weights)}: {quality}{agreed} after {len(model.history)} iterations "
        f"({'interrupted' if outcome.interrupted else ending}), {outcome.seconds:.2f} s"
    )


def _report(
    outcomes: list[Outcome],
    facts: dict[str, Any],
    written: list[str],
    arguments: argparse.Namespace,
) -> None:
    summaries, compared = list(map(_summary, outcomes)), len(arguments.rank) > 1
    if compared and arguments.plot:
        ordered = sorted(summaries, key=lambda summary: summary["rank"])
        names = ("loss" if ordered[0]["fit"] is None else "fit", "agreement")
        columns = {
            name: [s[name] for s in ordered] for name in names if ordered[0][name] is not None
        }
        outputs.write_figure(plot_ranks([s["rank"] for s in ordered], columns), arguments.plot)
        written.append(arguments.plot)
    if arguments.json:
        print(json.dumps(facts | summaries[-1] | ({"ranks": summaries} if compared else {})))
        return
    print("\n".join(map(_line, outcomes)))
    if not compared:
        print(describe_components(outcomes[0].model, arguments.top, facts["index_base"] or 0))
    if written:
        print(f"\nwrote {printable(', '.join(written))}")
