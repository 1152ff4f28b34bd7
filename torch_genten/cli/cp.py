"""`torch-genten cp`: decomposes the tensor in a file."""

import argparse
import contextlib
import dataclasses
import functools
import json
import os
import statistics
import time
from typing import Any

import torch

from ..analysis.comparison import compare_with_own_data
from ..analysis.ranks import stability_of
from ..distributed.processes import join
from ..kernels.devices import device_of_this_process, named_device, repeatable_on
from ..results import CPModel
from ..results.labels import printable
from ..results.measures import agreement
from ..solvers.cp.degeneracy import warn_if_degenerate
from ..solvers.data import take_array
from ..solvers.driver.interrupts import Interrupted, deferred_interrupt
from ..solvers.driver.restarts import Restart, Restarts
from ..solvers.fitting import fit
from ..solvers.options import CpOptions
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors import PreparedTensor
from ..tensors.disk.tensor import DiskTensor
from ..tensors.sharing.tensor import ShardedTensor
from . import outputs
from .components import describe_components
from .facts import describe, facts_of
from .fitting import (
    check_flags,
    describe_method,
    hints_for,
    is_weighted,
    options_of,
    runs_als,
    solver_input,
)
from .inputs import read_input, reading_of
from .messages import WARNINGS_SHOWN, under_torchrun
from .outcomes import Outcome, best_of, describe_outcomes, summary
from .penalties import with_forecast
from .report import write_report

_COMPARED_RESTARTS = 3
_MAX_THREADS = 1024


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
    group = join(device, arguments.timeout) if under_torchrun() else ONE_PROCESS
    with group.together():
        if group.is_leader:
            outputs.check_all(arguments)

    duplicates = "error" if arguments.complete else "sum"
    will_be_prepared = runs_als(arguments) and not is_weighted(arguments)
    contents = read_input(
        arguments, duplicates, group, will_be_prepared=will_be_prepared, may_use_disk=True
    )
    facts = facts_of(contents) | {"hints": hints_for(contents, arguments)}
    options = options_of(arguments, contents)
    x = solver_input(contents, arguments, options, device, group, facts)
    if group.is_leader and not arguments.json:
        print(describe(facts, arguments), flush=True)

    outcomes: list[Outcome] = []
    writer = outputs.Writer(arguments)
    for rank in arguments.rank:
        outcomes.append(_fit_rank(x, dataclasses.replace(options, rank=rank), arguments, group))
        outcomes[-1].model._index_base = contents.index_base or 0
        outcomes[-1].model._reading = reading_of(arguments, contents)
        with deferred_interrupt() as ctrl_c:
            if group.is_leader:
                writer.model(outcomes[-1].model)
        (interrupted,) = group.any(outcomes[-1].interrupted or ctrl_c.is_pressed)
        if interrupted:
            break
    else:
        try:
            outcomes = _with_stability(outcomes, x, options, arguments)
        except KeyboardInterrupt:  # the models are whole, and are still printed
            interrupted = True
    with group.together():
        if group.is_leader:
            try:
                _print(outcomes, facts, arguments)
            finally:  # the files are written even if a reader such as `head` has closed the pipe
                if arguments.plot:
                    writer.plots(outcomes)
                if arguments.report:
                    report = functools.partial(
                        _report, outcomes, x, options.offset, facts, arguments
                    )
                    writer.write(arguments.report, report)
            if writer.written and not arguments.json:
                print(f"\nwrote {printable(', '.join(writer.written))}")
            if writer.failures:
                raise ValueError("; ".join(writer.failures))
    if interrupted:
        raise KeyboardInterrupt


def _with_stability(
    outcomes: list[Outcome], x: Any, options: CpOptions, arguments: argparse.Namespace
) -> list[Outcome]:
    """Adds the chosen rank's stability, if all the entries are in memory to be resampled."""
    best = best_of(outcomes)
    tensor = x._tensor if isinstance(x, PreparedTensor) else x
    if best is None or arguments.forecast or isinstance(tensor, DiskTensor | ShardedTensor):
        return outcomes
    stability = stability_of(best, x, options.seed or 0, vars(options)).tolist()
    return [o._replace(stability=stability) if o.model is best else o for o in outcomes]


def _report(
    outcomes: list[Outcome],
    x: Any,
    offset: list[torch.Tensor] | None,
    facts: dict[str, Any],
    arguments: argparse.Namespace,
    path: str,
) -> None:
    """Writes the page for the best rank, or else for the highest."""
    model = best_of(outcomes) or max((o.model for o in outcomes), key=lambda m: len(m.weights))
    lines = [*describe(facts, arguments).splitlines(), describe_method(arguments)]
    lines += describe_outcomes(outcomes)
    # The report leaves out the warnings that only the fits of other ranks gave.
    others = {text for o in outcomes if o.model is not model for text in o.warnings}
    own = {text for o in outcomes if o.model is model for text in o.warnings}
    if isinstance(x, PreparedTensor):
        x = x._tensor
    write_report(
        path,
        model,
        compare_with_own_data(model, x, offset),
        title=os.path.basename(arguments.files[0]),
        summary=lines,
        warnings=[text for text in dict.fromkeys(WARNINGS_SHOWN) if text not in others - own],
        hints=facts["hints"],
    )


def _fit_rank(
    x: Any, options: CpOptions, arguments: argparse.Namespace, group: ProcessGroup
) -> Outcome:
    """Fits one rank.

    When ranks are compared, each start is a run of its own, so that all the starts' models are kept
    and their agreement can be measured.
    """
    started, warned = time.perf_counter(), len(WARNINGS_SHOWN)
    compared = len(arguments.rank) > 1
    models: list[CPModel] = []

    def fit_start(start: Restart) -> tuple[CPModel, bool]:
        own = dataclasses.replace(options, seed=start.seed, init=start.init)
        if compared:
            own.restarts = 1
            own.split_seed = options.seed or 0  # errors on different cells could not be compared
            tag = f"rank{own.rank}-start{start.number + 1}"
            own.checkpoint = own.checkpoint and outputs.tagged(own.checkpoint, tag)
        try:
            models.append(fit(take_array(x), own))
        except Interrupted as interruption:
            models.append(interruption.model)
            return models[-1], True
        return models[-1], False

    count = (arguments.restarts or _COMPARED_RESTARTS) if compared else 1
    best, interrupted = Restarts[CPModel](count, options.seed, options.init).run(fit_start)
    scores = []
    if group.is_leader:  # the other processes have only some of the factors' rows
        warn_if_degenerate(best)
        scores = [agreement(best.factors, other.factors) for other in models if other is not best]
        best = with_forecast(best, arguments)
    mean = statistics.mean(scores) if scores else None
    return Outcome(best, mean, interrupted, time.perf_counter() - started, WARNINGS_SHOWN[warned:])


def _print(outcomes: list[Outcome], facts: dict[str, Any], arguments: argparse.Namespace) -> None:
    compared, best = len(arguments.rank) > 1, best_of(outcomes)
    if arguments.json:
        summaries = list(map(summary, outcomes))
        ranks = {"ranks": summaries, "best_rank": best and len(best.weights)} if compared else {}
        print(json.dumps(facts | summaries[-1] | ranks), flush=True)
        return
    lines = describe_outcomes(outcomes)
    if shown := best if compared else outcomes[0].model:
        lines.append(describe_components(shown, arguments.top))
    lines += [f"\nhint: {hint}" for hint in facts["hints"]]
    print("\n".join(lines), flush=True)
