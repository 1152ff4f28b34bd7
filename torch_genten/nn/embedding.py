"""A CP model whose factors are trained by gradient."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..support import checks
from .ranks import check_rank


class _SparseMarker(torch.nn.EmbeddingBag):
    """`DistributedDataParallel` takes sparse gradients only from instances of torch's embeddings.

    This one has no table of its own.
    """

    sparse = True

    def __init__(self) -> None:
        torch.nn.Module.__init__(self)

    def reset_parameters(self) -> None:
        pass


class _SparseFactors(torch.nn.ParameterList, _SparseMarker):
    """The factors of a sparse `CPEmbedding`. Pickles name this class, so it must keep its place."""


torch.serialization.add_safe_globals([_SparseFactors])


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
        self.shape = checks.check_shape(shape)
        self.rank = check_rank(rank, sum(self.shape), device, dtype)
        self.factors = torch.nn.ParameterList(
            torch.empty(length, self.rank, device=device, dtype=dtype) for length in self.shape
        )
        self.sparse = sparse
        self.reset_parameters()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("sparse", "factors"):
            self._mark_factors()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._mark_factors()

    def _mark_factors(self) -> None:
        """Gives the list of factors the class that tells torch what its gradients are."""
        factors = getattr(self, "factors", None)
        if type(factors) in (torch.nn.ParameterList, _SparseFactors):
            factors.__class__ = _SparseFactors if self.sparse else torch.nn.ParameterList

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

    def forward(self, indices: Tensor, mode: int | None = None) -> Tensor:
        """Scores coordinates, or every candidate for one of their modes.

        Args:
            indices: the coordinates, of shape (order, *).
            mode: if given, the result is that of `scores`. Unlike that method, this call passes
                through wrappers such as `DistributedDataParallel`, and with `sparse` all its
                gradients are sparse.

        Returns:
            The scores, of shape (*), or with `mode` of shape (*, shape[mode]).

        Example:
            >>> embedding = genten.nn.CPEmbedding((50, 4, 60), rank=8)
            >>> facts = torch.tensor([[0, 7], [1, 3], [59, 2]])
            >>> embedding(facts).shape, embedding(facts, mode=2).shape
            (torch.Size([2]), torch.Size([2, 60]))
        """
        if mode is not None:
            return self._score_candidates(indices, mode, sparse=self.sparse)
        self._check_shape(indices)
        # ONNX knows nothing of our operator.
        if self.sparse or torch.onnx.is_in_onnx_export():
            return self._product_of_rows(indices, range(len(self.shape))).sum(-1)
        if indices.dim() == 2:  # the usual batch needs no reshaping, forward or backward
            return torch.ops.genten.cp_values(indices, list(self.factors))
        flat = indices.unsqueeze(-1).flatten(1)
        return torch.ops.genten.cp_values(flat, list(self.factors)).view(indices.shape[1:])

    def scores(self, indices: Tensor, mode: int) -> Tensor:
        """Scores every candidate for `mode`, by one matrix product.

        `indices` has shape (order, *), and its row `mode` is ignored. The result has shape
        (*, shape[mode]). The gradient of that mode's factor is always dense.
        """
        return self._score_candidates(indices, mode, sparse=False)

    def _score_candidates(self, indices: Tensor, mode: int, *, sparse: bool) -> Tensor:
        self._check_shape(indices)
        mode = checks.check_mode(checks.check_integer("mode", mode), len(self.shape))
        others = [m for m in range(len(self.shape)) if m != mode]
        candidates = self.factors[mode]
        if sparse:
            every_row = torch.arange(candidates.shape[0], device=candidates.device)
            candidates = torch.embedding(candidates, every_row, sparse=True)
        return self._product_of_rows(indices, others) @ candidates.T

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
