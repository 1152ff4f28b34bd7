"""A CP model whose factors are trained by gradient."""

import math
from collections.abc import Iterable, Sequence
from typing import Self

import torch
from torch import Tensor

from ..support import checks
from .ranks import check_rank


class CPEmbedding(torch.nn.Module):
    """Scores coordinates by Σ_r Π_m factors[m][indices[m], r].

    Args:
        shape: the length of each mode, such as (entities, relations, entities).
        rank: the number of components.
        sparse: whether gradients are sparse, as for `torch.nn.Embedding`. A step's cost then
            follows the batch, and not the factors.

    Attributes:
        factors: one (length, rank) parameter for each mode.
    """

    # For modules that were pickled without it.
    sparse = False

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        *,
        sparse: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sparse = checks.check_flag("sparse", sparse)
        self.shape, self.sparse = checks.check_shape(shape), sparse
        self.rank = check_rank(rank, sum(self.shape), device, dtype)
        self.factors = torch.nn.ParameterList(
            torch.empty(length, self.rank, device=device, dtype=dtype) for length in self.shape
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws normal factors, at which the scores have a standard deviation of 0.1."""
        deviation = (0.1 / self.rank**0.5) ** (1 / len(self.shape))
        for factor in self.factors:
            torch.nn.init.normal_(factor, std=deviation)

    @classmethod
    def from_model(
        cls, model: tuple[Tensor | None, Sequence[Tensor]], *, sparse: bool = False
    ) -> Self:
        """Makes a trainable copy of a model or of `(weights, factors)`, with the same scores."""
        weights, factors = model
        checks.check_factors(factors, weights, len(factors), "model")
        first = factors[0]
        shape = [len(factor) for factor in factors]
        module = cls(shape, first.shape[1], sparse=sparse, device="meta", dtype=first.dtype)
        module.to_empty(device=first.device)
        weights = first.new_ones(module.rank) if weights is None else weights
        # Equal shares, so that one learning rate suits every factor.
        share = weights.abs() ** (1 / len(factors))
        with torch.no_grad():
            for parameter, factor in zip(module.factors, factors, strict=True):
                parameter.copy_(factor * share)
            module.factors[0].mul_(weights.sign())
        return module

    def forward(self, indices: Tensor) -> Tensor:
        """Returns the scores, of shape (*), at `indices` of shape (order, *)."""
        self._check_shape(indices)
        # ONNX knows nothing of our operator.
        if self.sparse or torch.onnx.is_in_onnx_export():
            return self._product_of_rows(indices, range(len(self.shape))).sum(-1)
        flat = indices.unsqueeze(-1).flatten(1)
        return torch.ops.genten.cp_values(flat, list(self.factors)).view(indices.shape[1:])

    def scores(self, indices: Tensor, mode: int) -> Tensor:
        """Scores every candidate for `mode`, by one matrix product.

        `indices` has shape (order, *), and its row `mode` is ignored. The result has shape
        (*, shape[mode]). The gradient of that mode's factor is always dense.
        """
        self._check_shape(indices)
        mode = checks.check_mode(checks.check_integer("mode", mode), len(self.shape))
        others = [m for m in range(len(self.shape)) if m != mode]
        return self._product_of_rows(indices, others) @ self.factors[mode].T

    def _check_shape(self, indices: Tensor) -> None:
        if indices.dim() == 0 or indices.shape[0] != len(self.shape):
            raise ValueError(
                f"indices has shape {tuple(indices.shape)}, but it needs one row for each mode: "
                f"({len(self.shape)}, batch)"
            )

    def _product_of_rows(self, indices: Tensor, modes: Iterable[int]) -> Tensor:
        checks.check_index_dtype("indices", indices)
        rows, factors, found = indices.unbind(), list(self.factors), []
        for mode in modes:
            try:
                found.append(torch.embedding(factors[mode], rows[mode], sparse=self.sparse))
            except IndexError:
                raise IndexError(
                    f"indices[{mode}] is out of range for mode {mode}, "
                    f"which has length {self.shape[mode]}"
                ) from None
        return math.prod(found[1:], start=found[0])

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.rank}" + ", sparse=True" * self.sparse
