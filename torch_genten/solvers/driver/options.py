"""The options that every solver takes."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from ...results import CPModel, Record
from ...results.labels import GivenLabels
from ...support import checks
from ..starts.initial import Init

Callback = Callable[[Record, CPModel], bool | None]
CheckpointPath = str | os.PathLike[str] | None


@dataclass(kw_only=True)
class Options:
    """What can be checked without the tensor is checked here, before it is prepared."""

    rank: int
    init: Init
    seed: int | None
    max_iter: int
    tol: float
    l2: float
    fixed_modes: Iterable[int] = ()
    callback: Callback | None = None
    progress: bool | None = None
    restarts: int = 1
    labels: GivenLabels | None = None
    checkpoint: CheckpointPath = None
    resume: bool = False
    holdout: float = 0.0
    # False leaves it to a caller that will put the components in another order.
    warns_of_doubts: bool = True

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Picks the options by name out of a solver's arguments, which it passes as `locals()`."""
        names = (field.name for field in fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def __post_init__(self) -> None:
        self.rank = checks.check_integer("rank", self.rank, 1)
        self.max_iter = checks.check_integer("max_iter", self.max_iter, 1)
        self.restarts = checks.check_integer("restarts", self.restarts, 1)
        self.tol = checks.check_nonnegative("tol", self.tol)
        self.l2 = checks.check_nonnegative("l2", self.l2)
        self.holdout = checks.check_nonnegative("holdout", self.holdout)
        self.fixed_modes = list_of_modes("fixed_modes", self.fixed_modes)
        if self.seed is not None:
            self.seed = checks.check_seed(self.seed)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function or None, but it is {self.callback!r}")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a path or None, but it is {self.checkpoint!r}")
        if self.resume and self.checkpoint is None:
            raise ValueError("resume needs checkpoint, the file to continue from")

    def fixed(self, order: int) -> tuple[int, ...]:
        fixed = check_modes("fixed_modes", self.fixed_modes, order)
        if len(fixed) == order:
            raise ValueError("fixed_modes holds every mode, which leaves nothing to fit")
        if fixed and isinstance(self.init, str):
            raise ValueError(
                f"fixed_modes needs the factors to keep in init, but init is {self.init!r}"
            )
        return tuple(fixed)


def list_of_modes(name: str, modes: Any) -> list[int]:
    if not isinstance(modes, Iterable):
        raise TypeError(f"{name} must be a list of modes, but it is {modes!r}")
    return [checks.check_integer(f"an entry of {name}", mode) for mode in modes]


def check_modes(name: str, modes: Any, order: int) -> list[int]:
    """Returns the modes sorted, and counted from 0."""
    entry = f"an entry of {name}"
    return sorted({checks.check_mode(mode, order, entry) for mode in list_of_modes(name, modes)})
