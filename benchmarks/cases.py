"""The tensors and ranks that an experiment runs on."""

import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.tensors.coo import Coo

from . import corpora
from .workloads import WORKLOADS, generate

Row = tuple[str, int]
FROSTT_LIKE = [(name, 16) for name in WORKLOADS if name.endswith("-like")]
REAL_ROWS = [(name, rank) for name in corpora.CORPORA for rank in (16, 50)]
CORPUS_ROWS = [(name, 16) for name in corpora.CORPORA]
EIGHT_ROWS = [("uniform", 16), ("uniform", 128), *FROSTT_LIKE]

# Generating a workload takes longer than most measurements, so each is kept until the run ends.
_generated = tempfile.TemporaryDirectory(prefix="genten-benchmarks-")


class Case(NamedTuple):
    name: str
    coo: Coo
    rank: int

    @property
    def label(self) -> str:
        return f"{self.name}, {self.rank}"

    def start(self) -> list[Tensor]:
        generator = torch.Generator().manual_seed(0)
        return [
            torch.rand(n, self.rank, dtype=torch.float64, generator=generator).to(self.coo.values)
            for n in self.coo.shape
        ]

    def shuffled(self) -> "Case":
        """Returns the case with its nonzeros in a random order."""
        order = torch.randperm(self.coo.nnz, generator=torch.Generator().manual_seed(0))
        return self._replace(coo=self.coo.select(order.to(self.coo.values.device)))

    def cast(self, dtype: torch.dtype) -> "Case":
        return self._replace(coo=self.coo._replace(values=self.coo.values.to(dtype)))


@dataclass(frozen=True)
class Settings:
    tensors: list[str]
    ranks: list[int]
    device: torch.device
    threads: int
    repeats: int
    seed: int
    scale: float
    alto: list[Path]
    pictures: Path | None
    splatt: Path | None

    def cases(self, default: Sequence[Row]) -> Iterator[Case]:
        """The experiment's own rows, but for the tensors or ranks that the user named."""
        rows = list(default)
        if self.tensors:
            ranks = [rank for name, rank in default if name == default[-1][0]]
            rows = [(name, rank) for name in self.tensors for rank in ranks]
        for name in dict.fromkeys(name for name, _ in rows):
            coo = self.tensor(name)
            for rank in self.ranks or [rank for other, rank in rows if other == name]:
                case = Case(os.path.basename(name), coo, rank)
                print(f"running {case.label}", file=sys.stderr, flush=True)
                yield case

    def tensor(self, name: str) -> Coo:
        if name in WORKLOADS or name in corpora.NAMES:
            path = Path(_generated.name, f"{name}-{self.seed}-{self.scale}")
            if not path.exists():
                index_array, value_array, shape = (
                    generate(name, self.seed, self.scale)
                    if name in WORKLOADS
                    else corpora.generate(name)
                )
                torch.save(
                    (torch.from_numpy(index_array), torch.from_numpy(value_array), shape), path
                )
            indices, values, shape = torch.load(path)
        else:
            indices, values, shape = genten.prepare(genten.load(name), algorithm="blocked").coo()
        return Coo(indices.to(self.device), values.to(self.device), shape)
