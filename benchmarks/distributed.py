"""CP-ALS on several processes of this machine: time, bytes exchanged and memory."""

import dataclasses
import json
import math
import os
import re
import socket
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch_genten as genten
from torch_genten.tensors.sharing.dealing import choose_cuts

from .cases import Case, Settings
from .report import Table
from .timing import Sample, check_same


def expected_bytes(shape: Sequence[int], nnz: int, rank: int, processes: int) -> float:
    """Sent by all processes in one float64 iteration, if the nonzeros fall evenly."""
    rows = 0.0
    for mode, length in enumerate(shape):
        sharing = processes / math.prod(
            parts for m, parts in choose_cuts(shape, processes) if m == mode
        )
        touched = -math.expm1(-nnz / length / sharing)
        rows += length * (sharing * touched + math.expm1(-nnz / length))
    return 2 * rows * rank * 8


def _run(path: Path, case: Case, processes: int, threads: int) -> list[dict[str, Any]]:
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    shared = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
    }
    shared |= {"WORLD_SIZE": str(processes), "OMP_NUM_THREADS": str(threads)}
    command = [
        sys.executable,
        "-m",
        "benchmarks.peers.distributed_worker",
        str(path),
        str(case.rank),
    ]
    started = [
        subprocess.Popen(command, env=shared | {"RANK": str(k)}, stdout=subprocess.PIPE, text=True)
        for k in range(processes)
    ]
    return [
        json.loads(re.findall(r"^\{.*", process.communicate()[0], re.MULTILINE)[-1])
        for process in started
    ]


def distributed(settings: Settings) -> list[Table]:
    """time on two processes, bytes on 2, 4 and 8, and memory on four with 4 times the nonzeros"""
    ratios = {"two / one": lambda cells: cells["two processes"] / cells["one process"]}
    times = Table("One iteration, on the same threads in all", "seconds", ratios=ratios)
    traffic = Table("Rows exchanged in one iteration", "MB", heading="tensor, rank, processes")
    shares = {"share": lambda cells: cells["the largest of four"] / cells["one process"]}
    memory = Table("Peak memory from a .tns file, beyond the import", "GB", ratios=shares)
    rows = [("uniform", 16)]
    with tempfile.TemporaryDirectory() as folder:
        for case in settings.cases(rows):
            genten.save(case.coo, path := Path(folder, "x.safetensors"))
            seconds: dict[str, list[float]] = {"one process": [], "two processes": []}
            for _ in range(settings.repeats):
                one, two = (
                    _run(path, case, 1, settings.threads),
                    _run(path, case, 2, max(settings.threads // 2, 1)),
                )
                check_same("two processes", [two[0]["fit"]], [one[0]["fit"]], 1e-6)
                for values, reports in zip(seconds.values(), (one, two), strict=True):
                    values.append(statistics.median(reports[0]["seconds"]))
            times.rows[case.label] = {name: Sample(values) for name, values in seconds.items()}
            for count in (2, 4, 8):
                sent = sum(
                    report["sent"] for report in (two if count == 2 else _run(path, case, count, 1))
                )
                formula = expected_bytes(case.coo.shape, case.coo.nnz, case.rank, count)
                traffic.rows[f"{case.label}, {count}"] = {
                    "measured": Sample([sent / 1e6]),
                    "formula": Sample([formula / 1e6]),
                }
        for case in dataclasses.replace(settings, scale=4 * settings.scale).cases(rows):
            genten.save(case.coo, path := Path(folder, "x.tns"))
            memory.rows[f"{case.label}, {case.coo.nnz:,} nonzeros"] = {
                name: Sample([max(report["peak"] for report in _run(path, case, count, 1)) / 1e9])
                for name, count in (("one process", 1), ("the largest of four", 4))
            }
    return [times, traffic, memory]
