"""A CP model whose factors are trained by gradient."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..results.model import CPModel
from ..support import checks
from .ranks import check_rank


class _SparseMarker(torch.nn.EmbeddingBag):
    """`DistributedDataParallel` takes sparse gradients only from instances of torch's embeddings.

    This base class only makes the factors such an instance. It has no table of its own.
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
    """A CP model whose factors are parameters, to be trained with any loss and optimizer.

    The module gives each cell of a tensor a score. It looks up one row of each mode's factor,
    multiplies those rows entry by entry, and sums the product. With three modes, the score of the
    cell (i, j, k) is `(factors[0][i] * factors[1][j] * factors[2][k]).sum()`.

    The constructor draws random factors, and `from_model` starts from a fitted model.
    `torch.onnx.export` writes the module as look-ups and products.

    Args:
        shape: the length of each mode, such as (entities, relations, entities). There must be from
            2 to 64 modes.
        rank: the number of components, which is the length of each row. It must be at least 1.
        sparse: whether the gradients are sparse tensors that hold only the rows of the batch, as
            those of `torch.nn.Embedding(sparse=True)` do. The cost of a training step then depends
            on the batch, and not on the lengths of the modes. It needs an optimizer that takes
            sparse gradients, such as `torch.optim.SparseAdam` or `SGD`.
        device: the device of the factors. None means torch's default device.
        dtype: the dtype of the factors. None means torch's default dtype.

    Attributes:
        factors (torch.nn.ParameterList): one (length, rank) parameter for each mode. With `sparse`,
            the list is also an instance of `torch.nn.EmbeddingBag`, though it has no `weight`,
            because `DistributedDataParallel` takes sparse gradients only from torch's embeddings.
        shape (tuple[int, ...]): the length of each mode.
        rank (int): the number of components.
        sparse (bool): whether the gradients are sparse.

    Raises:
        TypeError: if `shape` is not a sequence of integers, `rank` is not an integer, or `sparse`
            is not a boolean.
        ValueError: if `shape` has a negative length or too few or too many modes, or `rank` is
            below 1.
        MemoryError: if the factors would not fit in the machine's memory.

    Example:
        >>> embedding = genten.nn.CPEmbedding((50, 4, 60), rank=8)
        >>> facts = torch.tensor([[0, 7], [1, 3], [59, 2]])  # the cells (0, 1, 59) and (7, 3, 2)
        >>> (embedding(facts) - 1).square().mean().backward()
        >>> [tuple(factor.grad.shape) for factor in embedding.factors]
        [(50, 8), (4, 8), (60, 8)]
    """

    # The default for modules that were pickled before this attribute existed.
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
        """Sets the class of `factors`, by which `DistributedDataParallel` knows sparse ones."""
        factors = getattr(self, "factors", None)
        if type(factors) in (torch.nn.ParameterList, _SparseFactors):
            factors.__class__ = _SparseFactors if self.sparse else torch.nn.ParameterList

    def reset_parameters(self) -> None:
        """Draws new factors, in place, from a normal distribution.

        Its spread is chosen so that the scores have a standard deviation of 0.1.

        Example:
            >>> embedding = genten.nn.CPEmbedding((5, 6), rank=2)
            >>> before = embedding.factors[0].detach().clone()
            >>> embedding.reset_parameters()
            >>> torch.equal(embedding.factors[0], before)
            False
        """
        deviation = (0.1 / self.rank**0.5) ** (1 / len(self.shape))
        for factor in self.factors:
            torch.nn.init.normal_(factor, std=deviation)

    @classmethod
    def from_model(
        cls, model: CPModel | tuple[Tensor | None, Sequence[Tensor]], *, sparse: bool = False
    ) -> Self:
        """Makes a trainable copy of a CP model, whose scores are that model's values.

        The module has no weights of its own. Each component's weight is spread evenly over the
        factors, so that one learning rate suits them all.

        Args:
            model: a fitted `CPModel`, or a pair `(weights, factors)` of torch tensors. `factors`
                has one (length, rank) matrix for each mode, and `weights` has shape (rank,), or is
                None for weights of 1. The model is not changed.
            sparse: whether the gradients are sparse tensors that hold only the rows of the batch.

        Returns:
            A new module, with the dtype and the device of the model's factors.

        Raises:
            TypeError: if the factors and the weights are not dense torch tensors of one floating
                dtype, or `sparse` is not a boolean.
            ValueError: if they differ in rank or in device, or there are fewer than two factors.

        Example:
            >>> weights, factors = torch.tensor([4.0]), [torch.ones(3, 1), torch.ones(5, 1)]
            >>> embedding = genten.nn.CPEmbedding.from_model((weights, factors))
            >>> embedding(torch.tensor([[0, 2], [1, 4]])).tolist()
            [4.0, 4.0]
        """
        weights, factors = model
        checks.check_factors(factors, weights, len(factors), "model")
        first = factors[0]
        shape = [len(factor) for factor in factors]
        module = cls(shape, first.shape[1], sparse=sparse, device="meta", dtype=first.dtype)
        module.to_empty(device=first.device)
        weights = first.new_ones(module.rank) if weights is None else weights
        # Spread each weight evenly over the factors, so that one learning rate suits them all.
        share = weights.abs() ** (1 / len(factors))
        with torch.no_grad():
            for parameter, factor in zip(module.factors, factors, strict=True):
                parameter.copy_(factor * share)
            module.factors[0].mul_(weights.sign())
        return module

    def forward(self, indices: Tensor, mode: int | None = None) -> Tensor:
        """Scores some cells, or every candidate for one of their modes.

        Args:
            indices: the coordinates of the cells, as int64 or int32, counted from 0. The shape is
                (order, ...), where the order is the number of modes.
            mode: None scores the given cells. A mode's number, which may be negative, scores every
                index of that mode in place of `indices[mode]`, as `scores` does. Unlike `scores`,
                this call goes through wrappers such as `DistributedDataParallel`. With `sparse`,
                that mode's gradient is then a sparse tensor that holds every row.

        Returns:
            The scores, of shape (...), or with `mode` of shape (..., shape[mode]).

        Raises:
            TypeError: if `indices` has another dtype, or `mode` is not an integer.
            ValueError: if `indices` does not have one row for each mode.
            IndexError: if an index or `mode` is out of range. In training on a GPU, a bad index may
                be reported only by a later call.

        Example:
            >>> embedding = genten.nn.CPEmbedding((50, 4, 60), rank=8)
            >>> facts = torch.tensor([[0, 7], [1, 3], [59, 2]])
            >>> embedding(facts).shape, embedding(facts, mode=2).shape
            (torch.Size([2]), torch.Size([2, 60]))
        """
        if mode is not None:
            return self._score_candidates(indices, mode, sparse=self.sparse)
        self._check_shape(indices)
        # `cp_values` gives only dense gradients, and cannot be exported to ONNX.
        if self.sparse or torch.onnx.is_in_onnx_export():
            return self._product_of_rows(indices, range(len(self.shape))).sum(-1)
        if indices.dim() == 2:  # the usual batch needs no reshaping, forward or backward
            return torch.ops.genten.cp_values(indices, list(self.factors))
        flat = indices.unsqueeze(-1).flatten(1)
        return torch.ops.genten.cp_values(flat, list(self.factors)).view(indices.shape[1:])

    def scores(self, indices: Tensor, mode: int) -> Tensor:
        """Scores every candidate for one mode, by a single matrix product.

        The gradient of that mode's factor is dense, even with `sparse`. Under
        `DistributedDataParallel`, call the wrapper with `mode` instead: `ddp.module.scores`
        bypasses it, and leaves the gradients unsynchronized.

        Args:
            indices: the coordinates of some cells, as int64 or int32, counted from 0. The shape is
                (order, ...), where the order is the number of modes. `indices[mode]` is ignored.
            mode: the mode whose every index is tried. A negative number counts from the end.

        Returns:
            The scores, of shape (..., shape[mode]).

        Raises:
            TypeError: if `indices` has another dtype, or `mode` is not an integer.
            ValueError: if `indices` does not have one row for each mode.
            IndexError: if an index or `mode` is out of range.

        Example:
            >>> embedding = genten.nn.CPEmbedding((50, 4, 60), rank=8)
            >>> questions = torch.tensor([[0, 7], [1, 3], [0, 0]])  # (0, 1, ?) and (7, 3, ?)
            >>> embedding.scores(questions, mode=2).topk(5).indices.shape
            torch.Size([2, 5])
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
