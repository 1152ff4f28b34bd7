"""Experiments on torch-genten alone: its choices, and how its time follows rank, dtype and size."""

import dataclasses
import tempfile
from pathlib import Path

import torch

import torch_genten as genten

from .cases import EIGHT_ROWS, Case, Settings
from .files import our_load
from .peers.sides import PythonSide
from .report import Table
from .timing import Sample, Side, interleave, iteration_side
from .workloads import WORKLOADS

_FORCED = ("blocked", "permuted", "packed")


def _iteration(case: Case) -> Side:
    return iteration_side(genten.prepare(case.coo, rank=case.rank), case.start())


def algorithms(settings: Settings) -> list[Table]:
    """auto against each forced algorithm, in time and in memory"""
    ratios = {"auto / best": lambda times: times["auto"] / min(times[name] for name in _FORCED)}
    times = Table("One iteration, by algorithm", "seconds", ratios=ratios)
    sizes = Table("Size of the prepared tensor", "multiples of the COO tensor")
    for case in settings.cases(EIGHT_ROWS):
        start, coo_bytes = case.start(), case.coo.indices.nbytes + case.coo.values.nbytes
        tensors = {
            name: genten.prepare(case.coo, algorithm=name, rank=case.rank)
            for name in (*_FORCED, "auto")
        }
        sides = {name: iteration_side(x, start) for name, x in tensors.items()}
        times.rows[case.label] = interleave(sides, settings.repeats)
        sizes.rows[case.label] = {n: Sample([tensors[n].nbytes / coo_bytes]) for n in _FORCED}
    return [times, sizes]


def ranks(settings: Settings) -> list[Table]:
    """ranks 10, 25 and 100 against the next multiple of 8"""
    ratios = {"ratio": lambda times: times["this rank"] / times["next multiple of 8"]}
    table = Table("One iteration, by rank", "seconds", ratios=ratios)
    for case in settings.cases([(name, rank) for name in WORKLOADS for rank in (10, 25, 100)]):
        rounded = case._replace(rank=-(-case.rank // 8) * 8)
        sides = {"this rank": _iteration(case), "next multiple of 8": _iteration(rounded)}
        table.rows[case.label] = interleave(sides, settings.repeats, rtol=None)
    return [table]


def precision(settings: Settings) -> list[Table]:
    """float32 against float64 at rank 32"""
    ratios = {"speed-up": lambda times: times["float64"] / times["float32"]}
    table = Table("One iteration, by dtype", "seconds", ratios=ratios)
    for case in settings.cases([(name, 32) for name in WORKLOADS]):
        sides = {"float64": _iteration(case), "float32": _iteration(case.cast(torch.float32))}
        table.rows[case.label] = interleave(sides, settings.repeats, rtol=2e-2)
    return [table]


def growth(settings: Settings) -> list[Table]:
    """a workload against one with ten times its nonzeros"""
    ratios = {"ratio": lambda cells: cells["ten times"] / cells["as is"]}
    times = Table("One iteration", "nanoseconds for each nonzero", ratios=ratios)
    peaks = Table("Peak memory of the process, with its input", "GB")
    loads = Table("Loading a .tns file", "nanoseconds for each nonzero", ratios=ratios)
    load_peaks = Table("Peak memory of loading", "bytes for each nonzero", ratios=ratios)
    larger = dataclasses.replace(settings, scale=10 * settings.scale)
    rows = [("uniform", 16)]
    for pair in zip(settings.cases(rows), larger.cases(rows), strict=True):
        cases = dict(zip(("as is", "ten times"), pair, strict=True))
        sides = {name: _iteration(case) for name, case in cases.items()}
        samples = interleave(sides, settings.repeats, rtol=None)
        del sides
        times.rows[pair[0].label] = {
            name: Sample([1e9 * t / case.coo.nnz for t in samples[name].values])
            for name, case in cases.items()
        }
        peaks.rows[pair[0].label] = {name: _peak(case, settings) for name, case in cases.items()}
        loaded = {name: _load(case, settings) for name, case in cases.items()}
        for column, table in enumerate((loads, load_peaks)):
            table.rows[pair[0].label] = {name: both[column] for name, both in loaded.items()}
    return [times, peaks, loads, load_peaks]


def _load(case: Case, settings: Settings) -> tuple[Sample, Sample]:
    """Nanoseconds and bytes for each nonzero."""
    with tempfile.TemporaryDirectory() as folder:
        genten.save(case.coo, path := Path(folder, "x.tns"))
        runs = [our_load(path, settings) for _ in range(settings.repeats)]
    nanoseconds = Sample([1e9 * seconds / case.coo.nnz for seconds, _ in runs])
    return nanoseconds, Sample([peak / case.coo.nnz for _, peak in runs])


def _peak(case: Case, settings: Settings) -> Sample:
    with tempfile.TemporaryDirectory() as folder:
        side = PythonSide("torch_genten", [str(settings.device)], case, Path(folder), settings)
        return Sample([side.run(side.options[0], iterations=2).peak_bytes / 1e9])
