"""A fitted Tucker model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..support import checks
from .fitted import Fitted


class TuckerModel(Fitted):
    """The pair `(core, factors)`. `history`, `converged` and `labels` are as in a `CPModel`.

    `tucker` and `load` make these; the constructor is not public.
    """

    _FIRST = "core"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (*self, list(map(tuple, self.history)), self.converged, self.labels)

    @property
    def core(self) -> Tensor:
        """A dense tensor whose shape is the ranks."""
        return self[0]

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
