"""Counts what the solvers and kernels cost on the simulated GPU. Tests and the report share it."""

import functools
import warnings
from typing import NamedTuple
from unittest import mock

import torch
from simulator import GPU, driver, stream
from torch_genten.triton_kernels import launch as launching

import torch_genten as genten
from torch_genten.solvers.driver.loop import Attempt
from torch_genten.solvers.gcp import quasi_newton, sampling

SECTOR = 32


def ones(shape, nnz, dtype=torch.float32):
    """Returns a tensor on the GPU that every solver takes."""
    indices = torch.stack([torch.randint(length, (nnz,)) for length in shape]).unique(dim=1)
    return indices.to(GPU), torch.ones(indices.shape[1], dtype=dtype, device=GPU), shape


def _sampled(x, rank, **options):
    with (
        mock.patch.object(quasi_newton, "_MAX_ENTRIES", 0),
        mock.patch.multiple(sampling, _MIN_SAMPLE=64, _MIN_LOSS_SAMPLE=64),
    ):
        return genten.gcp(x, rank, loss="bernoulli-logit", **options)


def _from_given_factors(solve, **fixed):
    """Skips the long first iteration that a generated start gets."""

    def run(x, rank, **options):
        return solve(x, rank, **fixed | options | {"init": [torch.rand(n, rank) for n in x[2]]})

    return run


ALS = {
    "`cp_als`": genten.cp_als,
    "with `l2`": functools.partial(genten.cp_als, l2=0.01),
    "with `nonnegative`": functools.partial(genten.cp_als, nonnegative=True),
    "with both": functools.partial(genten.cp_als, nonnegative=True, l2=0.01),
}
ENTRYWISE = {
    "Poisson": _from_given_factors(genten.gcp),
    "`cp_complete` with a given `l2`": _from_given_factors(genten.cp_complete, l2=0.01),
    "with the learned prior": _from_given_factors(genten.cp_complete),
    "a sampled loss, for 50 steps": _sampled,
}


def iterations(solve, x, rank, count):
    """Returns the log of each iteration of a run."""
    logs, advance = [], Attempt.advance

    def recorded(attempt):
        with stream.recording() as log:
            advance(attempt)
        logs.append(log)

    with mock.patch.object(Attempt, "advance", recorded), warnings.catch_warnings(action="ignore"):
        solve(x, rank, init="random", seed=0, tol=0, max_iter=count)
    return logs


def crossings(log, factor_bytes):
    """Returns how often the launches other than MTTKRPs cross something of a factor's size."""
    total = 0
    for launch in log.launches:
        if launch.spans is None and launch.name != "zero_":
            total += sum(t.nbytes for t in launch.tensors if t.nbytes >= factor_bytes)
        elif launch.spans is not None and launch.name != "permuted_kernel":
            pairs = zip(launch.tensors, launch.spans, strict=True)
            total += sum(sum(span.bytes) for t, span in pairs if t.nbytes >= factor_bytes)
    return total / factor_bytes


class Traffic(NamedTuple):
    """For each nonzero and mode. `least` is the sectors that any kernel on coordinates needs."""

    sectors: float
    atomics: float
    least: float


def mttkrp_traffic(prepared, rank, programs):
    """Runs so many programs of each MTTKRP of a sweep. Clearing the output counts as well."""
    tensor = prepared._tensor
    values, order = tensor.values, len(tensor.shape)
    workspace = tensor.workspace([values.new_ones(n, rank) for n in tensor.shape])
    with (
        mock.patch.object(launching, "_may_tune", return_value=False),
        driver.set_to(most_programs=programs),
        stream.recording() as log,
    ):
        rows = sum(len(workspace.mttkrp(mode, overwrite=False)) for mode in range(order))
    sectors = atomics = 0
    for launch in log.launches:
        if launch.spans is None:
            sectors += launch.tensors[0].nbytes / SECTOR
        for span in launch.spans or ():
            sectors += sum(span.sectors) / launch.share
            atomics += span.atomics / launch.share
    # Each nonzero's indices and value and its other rows are read, and each row is written once.
    count, row = len(values) * order, -(-rank * values.itemsize // SECTOR)
    least = (order - 1 + rows / count) * row + (4 * order + values.itemsize) / SECTOR
    return Traffic(sectors / count, atomics / count, least)
