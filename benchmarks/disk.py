"""Tensors on disk: against the same fit in memory, and at sizes that memory cannot hold."""

import contextlib
import io
import json
import math
import multiprocessing
import re
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import torch_genten as genten
from torch_genten.cli import main
from torch_genten.io.text.numbers import write_lines
from torch_genten.support.memory import peak_bytes
from torch_genten.tensors.disk.scratch import scratch_folder

from .cases import CORPUS_ROWS, Case, Settings
from .report import Table
from .timing import Sample, Side, interleave, timed

# The tight budget is this many bytes for each nonzero, which is a third of what memory would need.
_BYTES_FOR_A_NONZERO = 30
# The lengths of FROSTT's Amazon reviews, which have so many nonzeros.
_AMAZON_SHAPE, _AMAZON_NONZEROS = (4_821_207, 1_774_269, 1_805_187), 1_741_809_018
_TOPICS, _BATCH = 64, 1 << 20
_DRAWS, _MEMORY, _RANK = (1.1e7, 1.1e8, 1.1e9), "8GB", 16
_CAPPED_DRAWS, _CAP = 2.5e8, 1_500_000_000


def _default_run(case: Case, folder: Path | None = None, memory: int | None = None) -> Side:
    """Prepares unsorted entries and fits them, and gives the fit as its result."""

    def fit() -> float:
        x = genten.prepare(case.coo, rank=case.rank, folder=folder, memory=memory)
        return genten.cp_als(x, case.rank, seed=0, progress=False).fit or 0.0

    def run() -> tuple[float, list[float]]:
        seconds, result = timed(fit)
        return seconds, [result]

    return run


def disk(settings: Settings) -> list[Table]:
    """a default run from disk against one in memory, with the sort, to the same fit within 1%"""
    ratios = {
        "on disk / in memory": lambda medians: medians["on disk"] / medians["in memory"],
        "tight / in memory": lambda medians: medians["tight budget"] / medians["in memory"],
    }
    table = Table("A default run", "seconds", ratios=ratios)
    with tempfile.TemporaryDirectory(dir=scratch_folder()) as scratch:
        for case in settings.cases(CORPUS_ROWS):
            for dtype in (torch.float64, torch.float32):
                given = case.shuffled().cast(dtype)
                folder, tight = Path(scratch, "x"), max(_BYTES_FOR_A_NONZERO * case.coo.nnz, 10**5)
                sides = {
                    "in memory": _default_run(given),
                    "on disk": _default_run(given, folder),
                    "tight budget": _default_run(given, folder, tight),
                }
                label = f"{case.label}, {str(dtype).removeprefix('torch.')}"
                table.rows[label] = interleave(sides, settings.repeats, rtol=0.01)
    return [table]


def topic_shape(draws: int) -> tuple[int, ...]:
    """The modes grow with the square root of the draws, as a vocabulary does, up to Amazon's."""
    growth = math.sqrt(draws / _AMAZON_NONZEROS)
    return tuple(max(round(length * growth), 2) for length in _AMAZON_SHAPE)


def topic_batches(draws: int, seed: int) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
    """Draws events from topics, in each of which every mode follows Zipf's law, as words do."""
    lengths = np.array(topic_shape(draws))[:, None]
    generator = np.random.default_rng(seed)
    steps, offsets = generator.integers(1, lengths, (2, len(lengths), _TOPICS))

    def by_zipf(count: int, length: NDArray[np.int64] | int, rows: int = 1) -> NDArray[np.int64]:
        logs = generator.random((rows, count), np.float32) * np.log(length + 1).astype(np.float32)
        return np.exp(logs).astype(np.int64) - 1

    for first in range(0, draws, _BATCH):
        count = min(_BATCH, draws - first)
        topics = by_zipf(count, _TOPICS)[0] % _TOPICS
        indices = by_zipf(count, lengths, len(lengths))
        # Each topic has its own order of a mode's rows.
        for row, step, offset, length in zip(indices, steps, offsets, lengths[:, 0], strict=True):
            row *= step[topics]
            row += offset[topics]
            row %= length
        yield indices, np.ones(count)


def _measure(draws: int, seed: int, threads: int, folder: str) -> dict[str, float]:
    torch.set_num_threads(threads)
    imported = peak_bytes()
    drawing = 0.0

    def batches() -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        nonlocal drawing
        source = topic_batches(draws, seed)
        while True:
            seconds, batch = timed(lambda: next(source, None))
            drawing += seconds
            if batch is None:
                return
            yield batch

    preparing, x = timed(
        lambda: genten.prepare(batches(), rank=_RANK, folder=folder, memory=_MEMORY)
    )
    fitting, model = timed(lambda: genten.cp_als(x, _RANK, seed=0, progress=False))
    return {
        "nonzeros": x.nnz,
        "prepare": preparing - drawing,
        "fit": fitting,
        "iterations": len(model.history),
        "peak": (peak_bytes() - imported) / 1e9,
        "disk": sum(path.stat().st_size for path in Path(folder).iterdir()) / x.nnz,
    }


def _in_a_new_process(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """The peak of memory is then that of this call alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _command_under_a_cap(line: list[str]) -> dict[str, Any]:
    """The system refuses any allocation that would go beyond the cap, as under `ulimit -d`."""
    import resource  # Windows lacks it, and can still run the other experiments

    imported = peak_bytes()
    mapped = int(re.findall(rb"VmData:\s*(\d+)", Path("/proc/self/status").read_bytes())[0]) << 10
    resource.setrlimit(resource.RLIMIT_DATA, (mapped + _CAP, mapped + _CAP))
    with contextlib.redirect_stdout(io.StringIO()) as out:
        seconds, status = timed(lambda: main([*line, "--memory", str(_CAP), "--json"]))
    if status:
        raise RuntimeError("the command failed under the cap")
    found: dict[str, Any] = json.loads(out.getvalue())
    return found | {"whole": seconds, "peak": (peak_bytes() - imported) / 1e9}


def capped(settings: Settings) -> list[Table]:
    """the command on 200 million nonzeros in a file, within 1.5 GB; it needs 12 GB of disk"""
    times = Table("From a .tns file to a model of rank 16", "seconds", heading="nonzeros")
    memory = Table("Memory beyond the import", "GB", heading="nonzeros")
    with tempfile.TemporaryDirectory(dir=scratch_folder()) as scratch:
        path = Path(scratch, "x.tns")
        with path.open("wb") as file:
            for indices, values in topic_batches(
                round(_CAPPED_DRAWS * settings.scale), settings.seed
            ):
                write_lines(file, torch.from_numpy(values)[:, None], torch.from_numpy(indices))
        line = f"--rank {_RANK} --seed 0 --threads {settings.threads}".split()
        found = _in_a_new_process(_command_under_a_cap, ["cp", str(path), *line])
    label = f"{found['nnz']:,}, {found['iterations']} iterations"
    reading = found["whole"] - found["seconds"]
    times.rows[label] = {"read": Sample([reading]), "fit": Sample([found["seconds"]])}
    memory.rows[label] = {"peak": Sample([found["peak"]])}
    return [times, memory]


def billion(settings: Settings) -> list[Table]:
    """prepares and fits up to a billion nonzeros within 8 GB, once; it needs 25 GB of disk"""
    times = Table("From batches to a model of rank 16", "seconds", heading="nonzeros")
    memory = Table("Memory beyond the import", "GB", heading="nonzeros")
    space = Table("Disk for each nonzero", "bytes", heading="nonzeros", logarithmic=False)
    for draws in _DRAWS:
        with tempfile.TemporaryDirectory(dir=scratch_folder()) as scratch:
            count = round(draws * settings.scale)
            found = _in_a_new_process(
                _measure, count, settings.seed, settings.threads, f"{scratch}/x"
            )
        label = f"{found['nonzeros']:,}"
        times.rows[f"{label}, {found['iterations']} iterations"] = {
            name: Sample([found[name]]) for name in ("prepare", "fit")
        }
        memory.rows[label] = {"peak": Sample([found["peak"]])}
        space.rows[label] = {"folder": Sample([found["disk"]])}
    return [times, memory, space]
