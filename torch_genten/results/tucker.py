"""A fitted Tucker model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.bounds import check_bounds
from ..support import checks
from .fitted import Fitted

# `predict` takes so few cells at a time that their partial products have about this many entries.
_PRODUCTS_AT_ONCE = 1 << 22


class TuckerModel(Fitted):
    """A fitted Tucker model: a small dense core, multiplied along each mode by a factor.

    It unpacks as the pair `(core, factors)`. `tucker` and `load` make these; the constructor is
    not public.

    Attributes:
        history: a `Record` for each iteration of the fit.
        converged: whether the fit ended by its own stopping rule, and not at `max_iter`.
        labels: for each mode's name, the labels of its rows. It is None if the fit was given none.

    Example:
        >>> core, factors = genten.tucker(torch.rand(5, 4, 3), (2, 2, 1), seed=0)
        >>> tuple(core.shape), tuple(factors[0].shape)
        ((2, 2, 1), (5, 2))
    """

    _FIRST = "core"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (*self, list(map(tuple, self.history)), self.converged, self.labels)

    @property
    def core(self) -> Tensor:
        """A dense tensor whose shape is the ranks."""
        return self[0]

    def _values_at(self, cells: Tensor) -> Tensor:
        checks.check_index_dtype("indices", cells)
        check_bounds(cells, self._shape)
        values = []
        for part in cells.split(_PRODUCTS_AT_ONCE // self.core[0].numel() + 1, dim=1):
            first, *others = (factor[rows] for factor, rows in zip(self.factors, part, strict=True))
            products = first @ self.core.flatten(1)
            for rows in others:
                products = (rows[:, None] @ products.unflatten(1, (rows.shape[1], -1))).squeeze(1)
            values.append(products.squeeze(1))
        return torch.cat(values)

    def __repr__(self) -> str:
        return self._describe(f"ranks={tuple(self.core.shape)}")


def check_tucker(core: Tensor, factors: Sequence[Tensor]) -> None:
    """Requires a factor for each mode of the core, with a column for each of its rows."""
    checks.check_order("the core", len(factors))
    checks.check_dense("the core", core, len(factors), "(ranks[0], ranks[1], …)")
    checks.check_real("the core", core.dtype)
    for mode, (factor, rank) in enumerate(zip(factors, core.shape, strict=True)):
        checks.check_dense(f"factors[{mode}]", factor, 2, "(length, rank)")
        checks.check_real(f"factors[{mode}]", factor.dtype)
        if factor.shape[1] != rank:
            raise ValueError(
                f"factors[{mode}] has {factor.shape[1]} columns, but the core has shape "
                f"{tuple(core.shape)}"
            )


def _restore(*arguments: Any) -> TuckerModel:
    """Pickles call this by name: it must keep its place and its arguments."""
    return TuckerModel(*arguments)


# It only stores what it is given, so `torch.load` may call it under `weights_only`.
torch.serialization.add_safe_globals([_restore])
