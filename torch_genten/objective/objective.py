"""The record of what a fit minimises. Every solver reads it, and the model keeps it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ..support import checks
from .losses import LOSSES, FunctionLoss, Loss
from .penalties import L2, NonNegative, Penalty

UNSTORED = ("zero", "missing")


@dataclass(frozen=True)
class Objective:
    """The sum of a loss over the tensor's cells, plus penalties on the factors.

    Attributes:
        penalties: those on each mode's factor.
        unstored: `"zero"` if the cells without an entry are zeros, or `"missing"` if the loss
            leaves them out.
        fixed_modes: the modes whose factors are given, and never change.
        learns_prior: whether a prior on the rows is learned from the data, in place of `L2`.
    """

    penalties: tuple[tuple[Penalty, ...], ...]
    loss: Loss = LOSSES["gaussian"]
    unstored: str = "zero"
    fixed_modes: tuple[int, ...] = ()
    learns_prior: bool = False

    @classmethod
    def of(
        cls,
        order: int,
        l2: float | None = 0.0,
        nonnegative: Iterable[int] = (),
        others: Iterable[tuple[int, Penalty]] = (),
        **fields: Any,
    ) -> Self:
        """Makes the objective that the solvers' options describe. An `l2` of None is learned."""
        placed = [(mode, L2(l2)) for mode in range(order)] if l2 else []
        every = [*placed, *((mode, NonNegative()) for mode in nonnegative), *others]
        penalties = [tuple(penalty for m, penalty in every if m == mode) for mode in range(order)]
        return cls(tuple(penalties), learns_prior=l2 is None, **fields)

    @property
    def free_modes(self) -> list[int]:
        return [mode for mode in range(len(self.penalties)) if mode not in self.fixed_modes]

    @property
    def nonnegative_modes(self) -> list[int]:
        return [mode for mode, own in enumerate(self.penalties) if NonNegative() in own]

    @property
    def signed_modes(self) -> list[int]:
        """The free modes whose factors may change sign without changing the objective."""
        return [m for m in self.free_modes if m not in [*self.nonnegative_modes, *self.custom]]

    @property
    def l2(self) -> float:
        """The strength of the `L2` that all modes have, or 0."""
        ridges = (penalty for penalty in self.penalties[0] if isinstance(penalty, L2))
        shared = (ridge for ridge in ridges if all(ridge in own for own in self.penalties))
        return next(shared, L2(0.0)).strength

    @property
    def custom(self) -> dict[int, Penalty]:
        """By mode, the penalties for which the solvers have no method but their `prox`."""
        direct = L2(self.l2), NonNegative()
        return {m: p for m, own in enumerate(self.penalties) for p in own if p not in direct}

    @property
    def has_user_code(self) -> bool:
        return self.loss.is_custom or bool(self.custom)

    @property
    def is_penalised(self) -> bool:
        """Whether anything is added to the loss. A constraint that holds adds nothing."""
        return self.learns_prior or any(p != NonNegative() for own in self.penalties for p in own)

    @property
    def solver(self) -> str:
        """The name of the public function that fits this objective."""
        if self.loss.name != "gaussian":
            return "gcp"
        return "cp_als" if self.unstored == "zero" else "cp_complete"

    def weight_power(self, mode: int) -> float:
        """Returns the power of the weights that a mode's factor carries where a penalty sees it."""
        return 0.0 if mode in self.fixed_modes else 1 / len(self.free_modes)

    def at_true_scale(self, weights: Tensor, factors: Sequence[Tensor]) -> list[Tensor]:
        """Spreads a model's weights evenly over the factors that are not fixed."""
        return [factor * weights ** self.weight_power(m) for m, factor in enumerate(factors)]

    def penalty(self, weights: Tensor, factors: Sequence[Tensor]) -> float:
        """Sums the penalties on a model whose free factors have unit columns."""
        pairs = zip(self.at_true_scale(weights, factors), self.penalties, strict=True)
        return sum(penalty.value(factor) for factor, own in pairs for penalty in own)

    def as_json(self) -> dict[str, Any]:
        """Returns the form in which files and pickles hold it. A user's code is not stored."""
        return {
            "solver": self.solver,
            "loss": "custom" if self.loss.is_custom else self.loss.name,
            "unstored": self.unstored,
            "l2": None if self.learns_prior else self.l2,
            "nonnegative": self.nonnegative_modes,
            "fixed_modes": list(self.fixed_modes),
            "custom_penalties": list(self.custom),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], order: int) -> Self:
        """Reads what `as_json` gave. A key that is absent has its default."""
        l2 = stored.get("l2", 0.0)
        completed = stored.get("solver") == "cp_complete"
        unstored = stored.get("unstored", "missing" if completed else "zero")
        checks.check_choice("unstored", unstored, UNSTORED)
        nonnegative = stored.get("nonnegative") or ()
        return cls.of(
            order,
            None if l2 is None else checks.check_nonnegative("l2", l2),
            range(order) if nonnegative is True else nonnegative,
            [(mode, Penalty()) for mode in stored.get("custom_penalties", ())],
            loss=LOSSES.get(stored.get("loss", "gaussian")) or FunctionLoss(),
            unstored=unstored,
            fixed_modes=tuple(checks.check_mode(m, order) for m in stored.get("fixed_modes", ())),
        )
