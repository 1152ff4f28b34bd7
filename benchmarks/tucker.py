"""Sparse Tucker, beside pyttb."""

import json
import math
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_genten.tensors.coo import Coo

from .cases import Case, Settings
from .peers.process import run_program
from .report import Table, lead
from .timing import Sample

# It holds several copies of its largest array at once.
_PYTTB_MOST_ENTRIES = 1 << 28

# Each prints the seconds, the iterations and the fit of a run with default options.
_PREAMBLE = """
import json, sys, time, numpy as np
indices, values, shape = np.load(sys.argv[1]).values()
shape, rank = tuple(shape.tolist()), int(sys.argv[2])
"""
_OURS = """
import torch_genten
started = time.perf_counter()
model = torch_genten.tucker((indices, values, shape), rank)
print(json.dumps([time.perf_counter() - started, len(model.history), model.fit]))
"""
_PYTTB = """
import pyttb
np.random.seed(0)
started = time.perf_counter()
x = pyttb.sptensor(indices.T, values[:, None], shape)
*_, run = pyttb.tucker_als(x, rank, printitn=0)
print(json.dumps([time.perf_counter() - started, run["iters"] + 1, run["fit"]]))
"""


def _runs(script: str, case: Case, dtype: Any, repeats: int, threads: int) -> list[Sample]:
    """Returns samples of the seconds, the iterations, the fit and the peak megabytes."""
    indices, values, shape = case.coo
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npz")
        np.savez(path, indices.cpu().numpy(), values.cpu().numpy().astype(dtype), shape)
        command = [sys.executable, "-c", _PREAMBLE + script, path, case.rank]
        runs = (run_program(command, threads) for _ in range(repeats))
        found = [[*json.loads(output), peak / 1e6] for output, peak in runs]
    return [Sample(column) for column in zip(*found, strict=True)]


def _pyttb_runs(shape: Sequence[int], rank: int) -> bool:
    """Says whether its dense arrays are small enough: the first product, and a Gram matrix."""
    first_product = math.prod(shape) * rank // min(shape[:2])
    return max(first_product, max(shape) ** 2) <= _PYTTB_MOST_ENTRIES


def _with_corner(case: Case) -> Iterator[Case]:
    """Yields the case and, if pyttb cannot have it, as many of its fullest slices as it can."""
    yield case
    (indices, values, shape), most = case.coo, 1 << max(case.coo.shape).bit_length()
    if _pyttb_runs(shape, case.rank):
        return
    while not _pyttb_runs(corner := [min(length, most) for length in shape], case.rank):
        most //= 2
    counts = (rows.bincount(minlength=length) for rows, length in zip(indices, shape, strict=True))
    places = (count.argsort(descending=True, stable=True).argsort() for count in counts)
    indices = torch.stack([place[rows] for place, rows in zip(places, indices, strict=True)])
    kept = (indices < most).all(0)
    name = f"{case.name} cut to {' x '.join(map(str, corner))}"
    yield Case(name, Coo(indices[:, kept], values[kept], tuple(corner)), case.rank)


def _against_pyttb(medians: dict[str, float]) -> float | None:
    return lead({side: median for side, median in medians.items() if side != "in float32"})


def tucker(settings: Settings) -> list[Table]:
    """whole default runs of tucker against pyttb's tucker_als, each in a new process"""
    tables = [
        Table("A whole run", "seconds", ratios={"pyttb / ours": _against_pyttb}),
        Table("Iterations", "count"),
        Table("Fit", "higher is better"),
        Table("Peak memory, with the imports", "MB"),
    ]
    cases = (part for case in settings.cases([("gcide-3", 10)]) for part in _with_corner(case))
    for case in map(Case.shuffled, cases):
        sides: dict[str, Any] = {
            name: _runs(_OURS, case, dtype, settings.repeats, settings.threads)
            for name, dtype in (("torch-genten", np.float64), ("in float32", np.float32))
        }
        if _pyttb_runs(case.coo.shape, case.rank):
            sides["pyttb"] = _runs(_PYTTB, case, np.float64, 1, settings.threads)
        else:
            sides["pyttb"] = ["too large"] * len(tables)
        for k, table in enumerate(tables):
            table.rows[case.label] = {name: cells[k] for name, cells in sides.items()}
    return tables
