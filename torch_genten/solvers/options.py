"""The solvers' options. Each is declared once, with its type and the check of its value."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import torch

from ..objective import Objective
from ..objective.losses import find_loss
from ..objective.objective import UNSTORED
from ..objective.penalties import Simplex
from ..results import Record
from ..results.labels import find_mode
from ..support.checks import check_choice, check_flag, check_integer, check_nonnegative, check_seed
from ..tensors.coo import DUPLICATES
from .penalised.request import listed_penalties

Callback = Callable[[Record, Any], object]
CheckpointPath = str | os.PathLike[str] | None
# Modes by their numbers, or by their names among the labels.
Modes = Iterable[int | str]
LossName = Literal["poisson", "bernoulli", "bernoulli-logit", "gaussian", "gamma", "rayleigh"]
# A check takes an option's name and its value, and returns the value in its standard form.
Check = Callable[[str, Any], Any]


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def _instance_of(kind: Any, description: str) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be {description}, but it is {value!r}")
        return value

    return check


def _modes(name: str, modes: Any) -> list[int | str]:
    if isinstance(modes, str) or not isinstance(modes, Iterable):
        raise TypeError(f"{name} must be a list of modes, but it is {modes!r}")
    # Convert an array to Python values first, or its booleans could pass for the modes 0 and 1.
    listed = modes.tolist() if isinstance(modes, np.ndarray | torch.Tensor) else modes
    return [m if isinstance(m, str) else check_integer(f"an entry of {name}", m) for m in listed]


def _flag_or_modes(name: str, value: Any) -> bool | list[int | str]:
    return bool(value) if isinstance(value, bool | np.bool_) else _modes(name, value)


_count = partial(check_integer, minimum=1)


@dataclass(kw_only=True)
class RunOptions:
    """The options that the driver takes, whatever the model.

    All that can be checked without the tensor is checked here, before the tensor is laid out.

    Attributes:
        gather: whether `"all"` the processes get the whole model at the end, or their `"leader"`.
            Any other gets its own rows.
    """

    init: Any = "random"
    seed: Annotated[int | None, _optional(check_seed)] = None
    max_iter: Annotated[int, _count] = 100
    tol: Annotated[float, check_nonnegative] = 1e-5
    restarts: Annotated[int, _count] = 1
    callback: Annotated[Callback | None, _optional(_instance_of(Callable, "a function"))] = None
    progress: Annotated[bool | None, _optional(check_flag)] = None
    checkpoint: Annotated[Any, _optional(_instance_of(str | os.PathLike, "a path"))] = None
    resume: Annotated[bool, _optional(check_flag)] = False
    labels: Any = None
    gather: str | None = "all"

    def __post_init__(self) -> None:
        for field in fields(self):
            for check in getattr(field.type, "__metadata__", ()):
                setattr(self, field.name, check(field.name, getattr(self, field.name)))
        if self.resume and self.checkpoint is None:
            raise ValueError("resume needs checkpoint, the file to continue from")


@dataclass(kw_only=True)
class CpOptions(RunOptions):
    """The further options of a CP model.

    Attributes:
        split_seed: chooses the cells that are held out, in place of `seed`. Runs from different
            seeds can then be compared on the same cells.
        offset: for each mode a column. Their outer product is added to a sparse tensor.
    """

    rank: Annotated[int, _count]
    loss: Annotated[Any, lambda _, loss: find_loss(loss)] = "gaussian"
    unstored: Annotated[str, partial(check_choice, choices=UNSTORED)] = "zero"
    duplicates: Annotated[Any, _optional(partial(check_choice, choices=DUPLICATES))] = None
    l2: Annotated[float | None, _optional(check_nonnegative)] = 0.0
    nonnegative: Annotated[bool | Modes, _flag_or_modes] = False
    fixed_modes: Annotated[Modes, _modes] = ()
    penalties: Annotated[Any, _optional(listed_penalties)] = None
    tied: Annotated[Modes | None, _optional(_modes)] = None
    entry_weights: Any = None
    unstored_weight: Annotated[float, check_nonnegative] = 1.0
    holdout: Annotated[float, check_nonnegative] = 0.0
    split_seed: int | None = None
    missing: Any = None
    offset: list[torch.Tensor] | None = None
    accelerate: Annotated[bool | None, _optional(check_flag)] = None
    refine: Annotated[int, partial(check_integer, minimum=0)] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.refine and self.fixed_modes:
            raise ValueError("refine replaces whole components, which fixed_modes forbids")
        if self.refine and self.tied:
            raise ValueError("refine takes no tied modes; use restarts")
        if not self.unstored_weight:
            raise ValueError(
                "unstored_weight is 0; to leave the unstored cells out, use cp_complete"
            )
        if self.refine and (self.entry_weights is not None or self.unstored_weight != 1):
            raise ValueError("refine takes no entry_weights or unstored_weight; use restarts")
        if self.l2 is None and (self.loss.name, self.unstored) != ("gaussian", "missing"):
            raise TypeError("l2 must be a number, but it is None; only cp_complete learns it")

    @property
    def merging(self) -> str:
        """How repeated coordinates merge."""
        return self.duplicates or ("error" if self.unstored == "missing" else "sum")

    @property
    def is_least_squares_on_all_cells(self) -> bool:
        return bool(self.loss.name == "gaussian" and self.unstored != "missing")

    def objective(self, order: int) -> Objective:
        """Returns what these options ask to minimise, once `labels` have been checked."""

        def numbers(name: str, modes: Any) -> list[int]:
            return sorted({find_mode(m, self.labels, order, f"an entry of {name}") for m in modes})

        fixed = tuple(numbers("fixed_modes", self.fixed_modes))
        if len(fixed) == order:
            raise ValueError("fixed_modes holds every mode, which leaves nothing to fit")
        if fixed and isinstance(self.init, str):
            raise ValueError(
                f"fixed_modes needs the factors to keep in init, but init is {self.init!r}"
            )
        listed = range(order) if self.nonnegative is True else self.nonnegative or ()
        constrained = numbers("nonnegative", listed)
        others = [
            (find_mode(mode, self.labels, order, "a mode of penalties"), penalty)
            for mode, own in (self.penalties or {}).items()
            for penalty in own
        ]
        constrained = sorted({*constrained, *(m for m, penalty in others if penalty == Simplex())})
        tied = tuple(numbers("tied", self.tied or ()))
        if len(tied) == 1:
            raise ValueError(f"tied is {self.tied}, but it needs at least two different modes")
        if set(tied).intersection(constrained):
            constrained = sorted({*constrained, *tied})
        if any(mode in tied and penalty == Simplex() for mode, penalty in others):
            others += [(mode, Simplex()) for mode in tied if (mode, Simplex()) not in others]
        nonnegative = range(order) if self.loss.nonnegative else constrained
        parts = {"loss": self.loss, "unstored": self.unstored, "fixed_modes": fixed, "tied": tied}
        parts |= {
            "unstored_weight": self.unstored_weight,
            "has_entry_weights": self.entry_weights is not None,
        }
        return Objective.of(order, self.l2, nonnegative, others, **parts)
