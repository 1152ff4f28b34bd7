"""Two processes whose parts stay on disk: what a prediction for many machines needs."""

import multiprocessing
import statistics
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import torch_genten as genten
from torch_genten.support.memory import peak_bytes

from .cases import Settings
from .disk import topic_batches, topic_shape
from .report import Table
from .timing import Sample, timed

_DRAWS, _MEMORY, _RANK, _PROCESSES, _ITERATIONS = 1.1e8, "1.5GB", 16, 2, 3
# Each solver, with the options for plain iterations in float64.
_SOLVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "least squares": ("cp_als", {}),
    "Poisson": ("gcp", {}),
    "completion": ("cp_complete", {"duplicates": "sum", "l2": 1.0}),
}


def _measure(member: int, title: str, settings: Settings, meeting: Path) -> dict[str, float]:
    torch.set_num_threads(max(settings.threads // _PROCESSES, 1))
    dist.init_process_group("gloo", meeting.as_uri(), rank=member, world_size=_PROCESSES)
    warnings.simplefilter("ignore", genten.DoubtfulModel)
    draws = round(_DRAWS * settings.scale)
    shape = topic_shape(draws)
    generator = torch.Generator().manual_seed(settings.seed)
    start = [torch.rand(length, _RANK, generator=generator).double() for length in shape]
    imported = peak_bytes()
    shard = (
        (indices[:, member::_PROCESSES], values[member::_PROCESSES], shape)
        for indices, values in topic_batches(draws, settings.seed)
    )
    name, options = _SOLVERS[title]
    options = options | {"init": start, "max_iter": _ITERATIONS, "tol": 0, "gather": False}
    solve = getattr(genten.distributed, name)
    whole, part = timed(lambda: solve(shard, _RANK, memory=_MEMORY, progress=False, **options))
    dist.destroy_process_group()
    seconds = [record.seconds for record in part.history]
    return {
        "before the first": whole - sum(seconds),
        "an iteration": statistics.median(seconds),
        "peak": (peak_bytes() - imported) / 1e9,
    }


def shared_disk(settings: Settings) -> list[Table]:
    """two processes on 100 million nonzeros that stay on disk; it needs 6 GB of disk"""
    times = Table("From batches, at rank 16", "seconds", heading="solver")
    memory = Table("The larger process's memory, beyond the import", "GB", heading="solver")
    for title in _SOLVERS:
        with (
            ProcessPoolExecutor(_PROCESSES, multiprocessing.get_context("spawn")) as pool,
            tempfile.TemporaryDirectory() as folder,
        ):
            arguments = title, settings, Path(folder, "meeting")
            running = [pool.submit(_measure, member, *arguments) for member in range(_PROCESSES)]
            found = [process.result() for process in running]
        largest = {name: Sample([max(each[name] for each in found)]) for name in found[0]}
        memory.rows[title] = {"peak": largest.pop("peak")}
        times.rows[title] = largest
    return [times, memory]
