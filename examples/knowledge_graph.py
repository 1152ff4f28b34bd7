"""Reads a knowledge graph for the examples beside this file."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torch_genten as genten

FORMS = (
    "a .tns file of (head, relation, tail) facts; or a folder with train.txt, valid.txt and "
    "test.txt, in which each line has those three names, separated by tabs"
)
# A tenth of a file's facts are for validation and a tenth for the test, but at most this many each.
MOST_HELD_OUT = 5000


class Graph(NamedTuple):
    """Each set of facts has shape (3, facts), with rows for the heads, relations and tails."""

    train: Tensor
    valid: Tensor
    test: Tensor
    entities: int
    relations: int

    @property
    def facts(self) -> Tensor:
        return torch.cat([self.train, self.valid, self.test], dim=1)

    def with_inverses(self, facts: Tensor) -> Tensor:
        """Adds (tail, inverse relation, head) for each fact, after all the facts themselves."""
        heads, relations, tails = facts
        return torch.cat([facts, torch.stack([tails, relations + self.relations, heads])], dim=1)


def read_graph(path: Path) -> Graph:
    """Reads a graph in either form that `FORMS` describes, or exits with the reason why not."""
    try:
        return _read_folder(path) if path.is_dir() else _read_tensor(path)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None


def _read_tensor(path: Path) -> Graph:
    x = genten.load(path)
    facts, _, shape = genten.prepare(x).coo()
    count = facts.shape[1]
    if len(shape) != 3 or count < 10:
        raise ValueError(f"{path} needs 3 modes and 10 facts, but has {len(shape)} and {count}")
    held_out = min(MOST_HELD_OUT, count // 10)
    test, valid, train = facts[:, torch.randperm(count)].tensor_split([held_out, 2 * held_out], 1)
    return Graph(train, valid, test, max(shape[0], shape[2]), shape[1])


def _read_folder(folder: Path) -> Graph:
    entities: dict[str, int] = {}
    relations: dict[str, int] = {}

    def number(name: str, numbers: dict[str, int]) -> int:
        return numbers.setdefault(name.strip(), len(numbers))

    def read(path: Path) -> Tensor:
        facts = []
        for line_number, line in enumerate(path.read_text("utf-8-sig").split("\n"), 1):
            if not line.strip():
                continue
            if line.count("\t") != 2:
                raise ValueError(f"{path}, line {line_number}: expected three names and two tabs")
            head, relation, tail = line.split("\t")
            facts.append(
                [number(head, entities), number(relation, relations), number(tail, entities)]
            )
        if not facts:
            raise ValueError(f"{path} has no facts")
        return torch.tensor(facts).T

    train, valid, test = (read(folder / f"{name}.txt") for name in ("train", "valid", "test"))
    return Graph(train, valid, test, len(entities), len(relations))
