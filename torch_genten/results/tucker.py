"""A fitted Tucker model."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..support import checks
from .labels import Labels
from .model import Fitted, Record


class TuckerModel(Fitted):
    """The pair `(core, factors)`. `history`, `converged` and `labels` are as in a `CPModel`.

    `tucker` and `load` make these; the constructor is not public.
    """

    def __new__(
        cls,
        core: Tensor,
        factors: list[Tensor],
        history: Sequence[Sequence[Any]] = (),
        converged: bool = False,
        labels: Labels | None = None,
    ) -> Self:
        model = super().__new__(cls, (core, factors))
        model.history = [Record(*record) for record in history]
        model.converged, model.labels = converged, labels
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (*self, list(map(tuple, self.history)), self.converged, self.labels)

    @property
    def core(self) -> Tensor:
        """A dense tensor whose shape is the ranks."""
        return self[0]

    def __repr__(self) -> str:
        fit = "None" if self.fit is None else f"{self.fit:.6g}"
        return (
            f"TuckerModel(shape={self._shape}, ranks={tuple(self.core.shape)}, fit={fit}, "
            f"iterations={len(self.history)}, converged={self.converged})"
        )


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
