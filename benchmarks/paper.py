"""The experiments of Phipps and Kolda (2019)."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.kernels import cpp
from torch_genten.tensors.layouts.base import Layout
from torch_genten.tensors.sparse import SparseTensor

from .cases import EIGHT_ROWS, FROSTT_LIKE, Case, Row, Settings
from .report import Table
from .timing import Side, clocked, interleave, iteration_side, sweep_side, timed


@dataclass(frozen=True)
class _WithAtomics(Layout):
    atomics: cpp.Atomics

    def mttkrp(self, others: Sequence[Tensor], mode: int, out: Tensor) -> None:
        cpp.blocked_with(self.atomics, self.stored.indices, self.stored.values, others, mode, out)


def _versions(case: Case) -> dict[str, SparseTensor]:
    blocked, permuted, packed = (
        genten.prepare(case.coo, algorithm=algorithm, rank=case.rank)._in_memory("a benchmark")
        for algorithm in ("blocked", "permuted", "packed")
    )

    def forced(atomics: cpp.Atomics) -> SparseTensor:
        layout = _WithAtomics(blocked.layout.stored, atomics)
        return dataclasses.replace(blocked, layout=layout)

    if blocked.values.is_cpu:
        atomic = {"A": forced(cpp.Atomics.VERSION_A), "B": forced(cpp.Atomics.ALWAYS)}
    else:
        atomic = {"B": blocked}
    return {**atomic, "C": permuted, "packed": packed}


def _sweeps(case: Case) -> dict[str, Side]:
    start = case.start()
    return {name: sweep_side(tensor, start) for name, tensor in _versions(case).items()}


def _compare_versions(settings: Settings, rows: Sequence[Row]) -> list[Table]:
    ratios = {
        "B / C": lambda times: times["B"] / times["C"],
        "C / packed": lambda times: times["C"] / times["packed"],
    }
    table = Table("MTTKRP along every mode", "seconds", ratios=ratios)
    for case in settings.cases(rows):
        table.rows[case.label] = interleave(_sweeps(case), settings.repeats)
    return [table]


def versions(settings: Settings) -> list[Table]:
    """versions A, B with atomics, and C, and packed, on uniform at rank 128"""
    return _compare_versions(settings, [("uniform", 128)])


def frostt(settings: Settings) -> list[Table]:
    """the same on the six FROSTT-like tensors at rank 16"""
    return _compare_versions(settings, FROSTT_LIKE)


def _triad_bandwidth(arrays: Tensor) -> float:
    """STREAM's triad, a = b + s·c, in bytes a second: the best of three, as STREAM reports it."""
    a, b, c = arrays
    return arrays.nbytes / min(timed(lambda: torch.add(b, c, alpha=3, out=a))[0] for _ in range(3))


def bandwidth(settings: Settings) -> list[Table]:
    """the paper's bandwidth formula as a share of a STREAM triad, at ranks 8 to 256"""
    arrays = torch.ones(3, 1 << 25, dtype=torch.float64, device=settings.device)
    tables: dict[str, Table] = {}
    for case in settings.cases([("uniform", rank) for rank in (8, 16, 32, 64, 128, 256)]):
        table = tables.setdefault(
            case.name,
            Table("Bandwidth by the paper's formula", "% of triad", heading="rank", lines=True),
        )
        order, triad = len(case.coo.shape), _triad_bandwidth(arrays)
        # ((d·R + 3)·s_r + d·s_o)·P for each of the d modes, with the paper's 8-byte types.
        moved = order * ((order * case.rank + 3) * 8 + order * 8) * case.coo.nnz
        table.rows[str(case.rank)] = {
            name: sample._replace(values=[100 * moved / t / triad for t in sample.values])
            for name, sample in interleave(_sweeps(case), settings.repeats).items()
        } | {"triad, GB/s": f"{triad / 1e9:.1f}"}
    return list(tables.values())


def threads(settings: Settings) -> list[Table]:
    """an iteration on 1, 2, 4, … threads"""
    counts = sorted({settings.threads, *(1 << k for k in range(settings.threads.bit_length()))})
    names = {count: f"{count} thread{'s' * (count > 1)}" for count in counts}
    ratios = {"speed-up": lambda times: times[names[1]] / times[names[settings.threads]]}
    table = Table("One iteration, by threads", "seconds", ratios=ratios)
    for case in settings.cases(EIGHT_ROWS):
        x, start = genten.prepare(case.coo, rank=case.rank), case.start()
        sides = {name: iteration_side(x, start, count) for count, name in names.items()}
        table.rows[case.label] = interleave(sides, settings.repeats)
    return [table]


def _preparation_side(case: Case, algorithm: str) -> Side:
    return clocked(lambda: genten.prepare(case.coo, algorithm=algorithm, rank=case.rank))


def sorting(settings: Settings) -> list[Table]:
    """the cost of preparing a tensor, in iterations of the same algorithm"""
    table = Table("Preparation", "iterations")
    for case in map(Case.shuffled, settings.cases([("uniform", 16), *FROSTT_LIKE])):
        cells = {}
        for algorithm in ("permuted", "packed"):
            x = genten.prepare(case.coo, algorithm=algorithm, rank=case.rank)
            sides = {
                "prepare": _preparation_side(case, algorithm),
                "iterate": iteration_side(x, case.start()),
            }
            prepare, iterate = interleave(sides, settings.repeats, rtol=None).values()
            cells[algorithm] = prepare._replace(values=[t / iterate.median for t in prepare.values])
        table.rows[case.label] = cells
    return [table]
