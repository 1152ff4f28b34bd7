"""A training step of a sparse `CPEmbedding`, beside torch's own sparse look-ups."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_genten as genten

from .cases import Settings
from .report import Table, lead
from .timing import Side, interleave, timed

_SHAPE, _RANK, _STEPS = (5_000_000, 100, 5_000_000), 8, 200


def _side(module: nn.Module, score: Callable[[Tensor], Tensor], batches: Tensor) -> Side:
    optimizer = torch.optim.SparseAdam(list(module.parameters()))

    def steps() -> None:
        for indices in batches:
            optimizer.zero_grad()
            (score(indices) - 1).square().mean().backward()
            optimizer.step()

    steps()  # the first allocates the moments
    return lambda: (1e3 * timed(steps)[0] / len(batches), [])


def embedding(settings: Settings) -> list[Table]:
    """a step of SparseAdam on a CPEmbedding with five million rows, against nn.Embedding"""
    table = Table("One step", "milliseconds", ratios={"torch / ours": lead}, heading="batch")
    ours = genten.nn.CPEmbedding(_SHAPE, _RANK, sparse=True, device=settings.device)
    tables = nn.ModuleList(
        nn.Embedding.from_pretrained(factor.detach().clone(), freeze=False, sparse=True)
        for factor in ours.factors
    )

    def looked_up(indices: Tensor) -> Tensor:
        first, *others = (rows(row) for rows, row in zip(tables, indices, strict=True))
        return math.prod(others, start=first).sum(-1)

    for size in (256, 4096):
        draws = [torch.randint(n, (_STEPS, size), device=settings.device) for n in _SHAPE]
        batches = torch.stack(draws, 1)
        sides = {
            "torch-genten": _side(ours, ours, batches),
            "nn.Embedding": _side(tables, looked_up, batches),
        }
        table.rows[f"{size:,}"] = interleave(sides, settings.repeats, rtol=None)
    return [table]
