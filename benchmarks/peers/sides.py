"""How to run each side, and read its report. Reading the input is timed for none of them."""

import ctypes
import itertools
import json
import re
import struct
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..cases import Case, Settings
from .process import run_program

_SEED = 1
_RAND_MAX = 2**31 - 1


class Run(NamedTuple):
    preparation: float
    sweep: float
    iterations: list[float]
    total: float
    fit: float
    peak_bytes: int
    # After each iteration, where the side reports that.
    fits: Sequence[float] = ()


class Peer(ABC):
    """`options` are the settings to choose the best of."""

    options: Sequence[str]

    def __init__(self, case: Case, folder: Path, settings: Settings) -> None:
        self.case, self.folder, self.threads = case, folder, settings.threads

    @abstractmethod
    def run(self, option: str, iterations: int) -> Run: ...

    @abstractmethod
    def start(self) -> list[Tensor]:
        """The factors that its runs start from."""


def _find(pattern: str, text: str) -> list[float]:
    return [float(number) for number in re.findall(pattern, text, re.MULTILINE)]


class PythonSide(Peer):
    def __init__(
        self, name: str, options: Sequence[str], case: Case, folder: Path, settings: Settings
    ) -> None:
        super().__init__(case, folder, settings)
        self.name, self.options, self.path = name, options, folder / "job.npz"
        if not self.path.exists():
            np.savez(self.path, *(t.cpu().numpy() for t in (*case.coo[:2], *self.start())))

    def start(self) -> list[Tensor]:
        return self.case.start()

    def run(self, option: str, iterations: int) -> Run:
        worker = [sys.executable, "-m", "benchmarks.peers.worker"]
        output, peak = run_program(
            [*worker, self.name, self.path, iterations, option], self.threads
        )
        report = json.loads(re.findall(r"^\{.*", output, re.MULTILINE)[-1])
        if self.name == "pygenten":
            report["preparation"] = sum(_find(r"permutation arrays.* took (\S+)", output))
            report["sweep"] = _find(r"MTTKRP total time = (\S+)", output)[0] / iterations
        report.setdefault("preparation", 0.0)
        report.setdefault("total", report["preparation"] + sum(report["iterations"]))
        return Run(**report, peak_bytes=peak)


def _write_coordinates(file: BinaryIO, case: Case) -> None:
    """The body of ALTO's and SPLATT's binary files: sizes, then indices by mode, then values."""
    indices, values, shape = case.coo
    np.array([len(shape), *shape, len(values)], np.int64).tofile(file)
    indices.cpu().numpy().tofile(file)
    values.cpu().numpy().tofile(file)


def _c_random(count: int) -> NDArray[np.int64]:
    """What the C library's rand() gives the two programs for their starts."""
    library = ctypes.PyDLL(None)
    library.srand(_SEED)
    return np.fromiter(iter(library.rand, None), np.int64, count)


def _as_factors(numbers: NDArray[np.float64], case: Case) -> list[Tensor]:
    return list(torch.from_numpy(numbers).view(-1, case.rank).split(list(case.coo.shape)))


class Alto(Peer):
    def __init__(self, case: Case, folder: Path, settings: Settings) -> None:
        super().__init__(case, folder, settings)
        self.options = [str(path.resolve()) for path in settings.alto]
        with open(folder / "alto.bin", "wb") as file:
            _write_coordinates(file, case)

    def start(self) -> list[Tensor]:
        return _as_factors(
            _c_random(sum(self.case.coo.shape) * self.case.rank) / _RAND_MAX, self.case
        )

    def run(self, option: str, iterations: int) -> Run:
        command = [option, "-b", self.folder / "alto.bin", "-l", "als", "-r", self.case.rank]
        command += ["-m", iterations, "-e", "1e-300", "-x", _SEED]
        output, peak = run_program(command, self.threads)
        preparation = sum(_find(r"^ALTO: .* time = (\S+)", output))
        times = _find(r"^it: .*MTTKRP\): (\S+)", output)
        sweep = float(np.median(_find(r"^it: .* s \((\S+) s\)", output)))
        fits = _find(r"^it: .*\sfit: (\S+)", output)
        return Run(preparation, sweep, times, preparation + sum(times), fits[-1], peak, fits)

    def run_poisson(self, option: str, iterations: int) -> tuple[float, float]:
        """Returns the seconds of CP-APR, preparation included, and its last log-likelihood."""
        command = [option, "-b", self.folder / "alto.bin", "-l", "apr", "-r", self.case.rank]
        output, _ = run_program([*command, "-m", iterations, "-x", _SEED], self.threads)
        seconds = _find(r"^ALTO: .* time = (\S+)", output)
        seconds += _find(r"^CP-APR (?:pre-processing|main iteration) time += (\S+)", output)
        return sum(seconds), _find(r"Final log-likelihood = (\S+)", output)[0]


class Splatt(Peer):
    options = ("--csf=two", "--csf=two --tile", "--csf=all")

    def __init__(self, case: Case, folder: Path, settings: Settings) -> None:
        super().__init__(case, folder, settings)
        self.program = settings.splatt and settings.splatt.resolve()
        with open(folder / "splatt.bin", "wb") as file:
            file.write(struct.pack("=iQQ", 0, 8, 8))  # coordinates, with 8-byte indices and values
            _write_coordinates(file, case)

    def start(self) -> list[Tensor]:
        sizes, signs = _c_random(2 * sum(self.case.coo.shape) * self.case.rank).reshape(-1, 2).T
        return _as_factors(3.0 * (sizes / _RAND_MAX) * np.where(signs % 2, 1, -1), self.case)

    def run(self, option: str, iterations: int) -> Run:
        command = [self.program, "cpd", self.folder / "splatt.bin", "-r", self.case.rank]
        command += ["-i", iterations, "-t", self.threads, "--tol=0", f"--seed={_SEED}", "--nowrite"]
        output, peak = run_program([*command, "-v", "-v", *option.split()], self.threads)
        # It has no timer for building its trees, so its preparation counts the sort alone.
        preparation = sum(_find(r"^\s*SORT\s+(\S+)s", output))
        times = _find(r"its = +\d+ \((\S+)s\)", output)
        sweep = sum(_find(r"^\s*MTTKRP\s+(\S+)s$", output)) / iterations
        # The fit is printed to five decimals, but its changes to five digits.
        fits = list(itertools.accumulate(_find(r"delta = (\S+)", output)))
        return Run(preparation, sweep, times, preparation + sum(times), fits[-1], peak, fits)
