"""Embedding tables of low rank, and the layers that are tied to them."""

from typing import Any

import torch
from torch import Tensor, nn

from .built_weight import guarded
from .layers import CPLayer, CPLinear
from .shared_stage import SharedStage


class CPTable(CPLayer):
    """An `nn.Embedding` as a narrower table, and a linear layer that widens its rows."""

    _PLAIN = nn.Embedding

    def __init__(self, plain: Any, rank: int, bias: bool, **where: Any) -> None:
        super().__init__()
        self.rank, self.padding_idx = rank, plain.padding_idx
        self.num_embeddings, self.embedding_dim = plain.num_embeddings, plain.embedding_dim
        options = {"scale_grad_by_freq": plain.scale_grad_by_freq, **where}
        self.reduce = nn.Embedding(self.num_embeddings, rank, self.padding_idx, **options)
        self.expand = nn.Linear(rank, self.embedding_dim, bias, **where)

    def _views(self) -> list[Tensor]:
        return [self.expand.weight[None], self.reduce.weight[None]]

    def _multiply_adds(self) -> float:
        return self.expand.weight.numel()

    def _built_weight(self) -> Tensor:
        return guarded(self.reduce.weight @ self.expand.weight.T)

    def forward(self, input: Tensor) -> Tensor:
        return self.expand(self.reduce(input))


@torch.no_grad()
def tied_to(table: CPLayer, plain: nn.Module) -> CPLayer:
    """Makes the counterpart of a layer that shared its weight with `table`'s original.

    Another table shares both factors. An output layer shares the factor with a row for each token,
    and copies the other.
    """
    if isinstance(plain, nn.Embedding):
        twin = CPTable._like(plain, table.rank)
        twin.reduce.weight, twin.expand.weight = table.reduce.weight, table.expand.weight
        return twin
    head = CPLinear._like(plain, table.rank)
    head.reduce.weight.copy_(table.expand.weight.T)
    head.expand = SharedStage(table.reduce.weight, head.expand.bias, borrowed=True)
    head._copy_bias(plain)
    return head.train(plain.training)
