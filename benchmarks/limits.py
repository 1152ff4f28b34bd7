"""How near an iteration comes to the limits: of this machine's memory, and of many cores."""

import itertools
from collections.abc import Sequence
from unittest import mock

import numpy as np
import torch
from numpy.typing import NDArray

import torch_genten as genten
from torch_genten.kernels import cpp, extension
from torch_genten.kernels.threads import PersistentRegion
from torch_genten.objective import Objective
from torch_genten.solvers.als.solver import Als
from torch_genten.solvers.data import Data, take_data
from torch_genten.solvers.starts.initial import Start

from .cases import CORPUS_ROWS, EIGHT_ROWS, FROSTT_LIKE, Case, Settings
from .report import Table
from .timing import Sample, Side, interleave, iteration_side, sweep_side, timed

# This is Capability::kLoadOnly in csrc/loops.h.
_LOAD_ONLY = -1
_MANY_THREADS = (16, 64)


def _only_loading(sweep: Side) -> Side:
    """The better of the sweep's loads with and without prefetching."""

    def seconds(prefetch: bool) -> float:
        with mock.patch.multiple(
            cpp, capability=lambda: _LOAD_ONLY, worth_prefetching=lambda _: prefetch
        ):
            return sweep()[0]

    return lambda: (min(seconds(True), seconds(False)), [])


def loads(settings: Settings) -> list[Table]:
    """an iteration against a loop that only loads the same rows and nonzeros"""
    ratios = {
        "share of MTTKRP": lambda times: times["loads alone"] / times["MTTKRP"],
        "share of iteration": lambda times: times["loads alone"] / times["iteration"],
    }
    table = Table("One sweep", "seconds", ratios=ratios)
    for case in settings.cases([*CORPUS_ROWS, *EIGHT_ROWS]):
        x, start = genten.prepare(case.coo, rank=case.rank), case.start()
        sweep = sweep_side(x._in_memory("a benchmark"), start)
        sides = {
            "loads alone": _only_loading(sweep),
            "MTTKRP": sweep,
            "iteration": iteration_side(x, start),
        }
        table.rows[case.label] = interleave(sides, settings.repeats, rtol=None)
    return [table]


def _rehearse(
    data: Data, case: Case, threads: int, repeats: int
) -> tuple[float, Sequence[NDArray[np.float64]]]:
    """Returns an iteration's serial seconds, and for each parallel job those of its pieces.

    Each is the least of the repeats, since noise would otherwise decide the busiest piece.
    """

    def iterate() -> tuple[float, NDArray[np.float64]]:
        seconds, log = timed(lambda: extension.module.rehearse(lambda: solver.step(1)))
        pieces = np.frombuffer(log).reshape(-1, 2)
        return seconds - pieces[:, 1].sum(), pieces

    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    solver = PersistentRegion(2).run(
        lambda: Als(data, Start(None, case.start()), Objective.of(len(case.coo.shape)))
    )
    # Within a persistent region, torch's own operators have one thread, and so count as serial.
    serial, logs = zip(
        *PersistentRegion(2).run(lambda: [iterate() for _ in range(repeats + 1)][1:]), strict=True
    )
    torch.set_num_threads(before)
    numbers, seconds = np.min(logs, axis=0).T
    return min(serial), np.split(seconds, np.flatnonzero(numbers == 0))[1:]


def cores(settings: Settings) -> list[Table]:
    """an iteration's pieces for 16 and 64 threads, timed one by one, and what they would allow"""
    table = Table("Many cores, on paper", "percent, and a factor", heading="tensor, rank, threads")
    for case in settings.cases([*CORPUS_ROWS, *FROSTT_LIKE]):
        data = take_data(genten.prepare(case.coo, rank=case.rank)._tensor, case.rank)
        alone, _ = _rehearse(data, case, 1, settings.repeats)
        for threads in _MANY_THREADS:
            serial, jobs = _rehearse(data, case, threads, settings.repeats)
            parallel, busiest = sum(itertools.chain(*jobs)), sum(map(max, jobs))
            table.rows[f"{case.label}, {threads}"] = {
                "busiest thread": Sample([100 * busiest / (parallel or 1)]),
                "serial": Sample([100 * serial / (serial + parallel)]),
                "speed-up": Sample([alone / (serial + busiest)]),
            }
    return [table]
