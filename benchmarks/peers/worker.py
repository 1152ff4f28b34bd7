"""One run of a side that lives in Python. Prints its times and fits as a last line of JSON.

Each side imports only its own library, so that the peak memory is its own.
"""

import itertools
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Report = dict[str, Any]


class Job(NamedTuple):
    indices: NDArray[np.int64]
    values: NDArray[np.float64]
    start: list[NDArray[np.float64]]
    iterations: int
    option: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.start)

    @property
    def rank(self) -> int:
        return self.start[0].shape[1]


def torch_genten(job: Job) -> Report:
    import torch

    import torch_genten as genten

    from ..timing import sweep_side, timed

    indices, values, *start = (
        torch.from_numpy(array).to(job.option) for array in (job.indices, job.values, *job.start)
    )
    preparation, x = timed(lambda: genten.prepare((indices, values, job.shape), rank=job.rank))
    solving, history = timed(
        lambda: genten.cp_als(x, job.rank, init=start, max_iter=job.iterations, tol=0).history
    )
    return {
        "preparation": preparation,
        "total": preparation + solving,
        "iterations": [record.seconds for record in history],
        "fit": history[-1].fit,
        "sweep": sweep_side(x._in_memory("a benchmark"), start)()[0],
    }


def pygenten(job: Job) -> Report:
    import pygenten as gt

    x = gt.Sptensor(job.shape, np.ascontiguousarray(job.indices.T), job.values, copy=False)
    start = gt.Ktensor(np.ones(job.rank), job.start, copy=False)
    *_, history = gt.cp_als(
        x,
        init=start,
        rank=job.rank,
        maxiters=job.iterations,
        tol=0,
        mttkrp_method=getattr(gt, job.option),
        timings=True,
    )
    entries = [history[k] for k in range(job.iterations + 1)]
    # Its preparation and MTTKRP times are only printed, and `sides` reads them from there.
    return {
        "iterations": [b.cum_time - a.cum_time for a, b in itertools.pairwise(entries)],
        "fit": entries[-1].fit,
    }


def pyttb(job: Job) -> Report:
    import pyttb as ttb

    x = ttb.sptensor(job.indices.T, job.values[:, None], job.shape)
    model = ttb.ktensor(job.start)
    started = time.perf_counter()
    for mode in range(len(job.shape)):
        x.mttkrp(model, mode)
    swept = time.perf_counter()
    *_, report = ttb.cp_als(x, job.rank, init=model, maxiters=job.iterations, stoptol=0, printitn=0)
    iteration = (time.perf_counter() - swept) / job.iterations
    return {
        "iterations": [iteration] * job.iterations,
        "fit": report["fit"],
        "sweep": swept - started,
    }


def plain_torch(job: Job) -> Report:
    import torch

    indices, values, *factors = map(torch.from_numpy, (job.indices, job.values, *job.start))
    grams, norm = [factor.T @ factor for factor in factors], float(values.norm())
    iterations, sweeps = [], 0.0
    for _ in range(job.iterations):
        started = time.perf_counter()
        for mode in range(len(factors)):
            others = [m for m in range(len(factors)) if m != mode]
            before, terms = time.perf_counter(), values[:, None]
            for m in others:
                terms = terms * factors[m].index_select(0, indices[m])
            product = torch.zeros_like(factors[mode]).index_add_(0, indices[mode], terms)
            sweeps += time.perf_counter() - before
            system = torch.stack([grams[m] for m in others]).prod(0)
            factors[mode] = product @ torch.linalg.inv(system)
            grams[mode] = factors[mode].T @ factors[mode]
        explained = 2 * (product * factors[-1]).sum() - (system * grams[-1]).sum()
        fit = 1 - math.sqrt(max(norm**2 - float(explained), 0)) / norm
        iterations.append(time.perf_counter() - started)
    return {"iterations": iterations, "fit": fit, "sweep": sweeps / job.iterations}


SIDES: dict[str, Callable[[Job], Report]] = {
    side.__name__: side for side in (torch_genten, pygenten, pyttb, plain_torch)
}


def main() -> None:
    side, path, iterations, option = sys.argv[1:]
    with np.load(Path(path)) as arrays:
        indices, values, *start = arrays.values()
    print(json.dumps(SIDES[side](Job(indices, values, start, int(iterations), option))))


if __name__ == "__main__":
    main()
