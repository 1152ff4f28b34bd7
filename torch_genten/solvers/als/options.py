"""The options of `cp_als` beyond those of every solver."""

from collections.abc import Iterable
from dataclasses import dataclass

from ...support import checks
from ..driver.options import Options, check_modes, list_of_modes


@dataclass(kw_only=True)
class AlsOptions(Options):
    """The options of `cp_als`, checked as far as they can be without the tensor."""

    nonnegative: bool | Iterable[int]
    accelerate: bool | None = None
    refine: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.nonnegative, bool):
            self.nonnegative = list_of_modes("nonnegative", self.nonnegative)
        if not isinstance(self.accelerate, bool | None):
            raise TypeError(
                f"accelerate must be True, False or None, but it is {self.accelerate!r}"
            )
        self.refine = checks.check_integer("refine", self.refine, 0)
        if self.refine and self.fixed_modes:
            raise ValueError(
                "refine replaces whole components, which fixed_modes forbids; drop one"
            )

    def nonnegative_modes(self, order: int) -> list[int]:
        """Returns the constrained modes, sorted and counted from 0."""
        if isinstance(self.nonnegative, bool):
            return list(range(order)) if self.nonnegative else []
        return check_modes("nonnegative", self.nonnegative, order)
