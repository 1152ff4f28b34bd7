"""The record of what a fit minimises. Every solver reads it, and the model keeps it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from torch import Tensor

from ..support import checks
from .losses import LOSSES, FunctionLoss, Loss
from .penalties import L2, STORED_KINDS, NonNegative, Penalty, Simplex, Unimodal, is_custom

UNSTORED = ("zero", "missing")
# An objective with any of these keys of `as_json` needs a format version above 2, since a reader of
# version 2 would silently drop them.
NEWER_KEYS = ("penalties", "tied", "entry_weights", "unstored_weight")


@dataclass(frozen=True)
class Objective:
    """The sum of a loss over the tensor's cells, plus penalties on the factors.

    Attributes:
        penalties: those on each mode's factor.
        unstored: `"zero"` if the cells without an entry are zeros, or `"missing"` if the loss
            leaves them out.
        fixed_modes: the modes whose factors are given, and never change.
        learns_prior: whether a prior on the rows is learned from the data, in place of `L2`.
        unstored_weight: multiplies the loss of each zero that is not stored.
        has_entry_weights: whether the stored entries had weights. The model does not keep those.
        tied: the modes that have one factor, in ascending order. There are none, or at least two.
    """

    penalties: tuple[tuple[Penalty, ...], ...]
    loss: Loss = LOSSES["gaussian"]
    unstored: str = "zero"
    fixed_modes: tuple[int, ...] = ()
    learns_prior: bool = False
    unstored_weight: float = 1.0
    has_entry_weights: bool = False
    tied: tuple[int, ...] = ()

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
        sensitive = {
            *self.nonnegative_modes,
            *self.custom_modes,
            *self.modes_with(Unimodal),
            *self.tied,
        }
        return [mode for mode in self.free_modes if mode not in sensitive]

    @property
    def sweep_order(self) -> list[int]:
        """The modes that a sweep updates, in turn.

        A user's constraint may limit the weights, which any update changes, so its mode comes last.
        The first of the tied modes stands for all of them.
        """
        modes = (mode for mode in self.free_modes if mode not in self.tied[1:])
        return sorted(modes, key=lambda mode: mode in self.custom_modes)

    @property
    def l2(self) -> float:
        """The strength of the `L2` that all modes have, or 0."""
        ridges = (penalty for penalty in self.penalties[0] if isinstance(penalty, L2))
        shared = (ridge for ridge in ridges if all(ridge in own for own in self.penalties))
        return next(shared, L2(0.0)).strength

    @property
    def given(self) -> dict[int, tuple[Penalty, ...]]:
        """The penalties from the option `penalties`, by mode: all but `L2` and `NonNegative`."""
        by_mode = (
            tuple(penalty for penalty in own if type(penalty) not in (L2, NonNegative))
            for own in self.penalties
        )
        return {mode: own for mode, own in enumerate(by_mode) if own}

    @property
    def penalised_modes(self) -> list[int]:
        """The modes that have a penalty other than `Simplex`, which only needs non-negativity."""
        return [mode for mode, own in self.given.items() if any(p != Simplex() for p in own)]

    def modes_with(self, kind: type[Penalty]) -> list[int]:
        return [mode for mode, own in enumerate(self.penalties) if kind in map(type, own)]

    @property
    def custom_modes(self) -> list[int]:
        """The modes that have a user's own penalty."""
        return [mode for mode, own in enumerate(self.penalties) if any(map(is_custom, own))]

    @property
    def whole_modes(self) -> list[int]:
        """The modes in which a penalty ties rows together, so that an empty slice has a row."""
        return [mode for mode, own in self.given.items() if any(p.ties_rows for p in own)]

    @property
    def undropped_modes(self) -> list[int]:
        """The modes whose factors must keep the rows of empty slices."""
        return [*self.whole_modes, *self.tied]

    @property
    def tied_may_flip(self) -> bool:
        """Whether the tied factor, or else its weight, can change a component's sign."""
        is_alone = len(self.tied) == len(self.penalties)
        return self.tied[0] not in self.nonnegative_modes and (is_alone or len(self.tied) % 2 == 1)

    @property
    def needs_a_pilot(self) -> bool:
        """Whether a run should start from a fit without the penalties and the ties."""
        return bool(self.penalised_modes or self.tied)

    def for_a_pilot(self) -> Self:
        return replace(self.with_given({}), tied=())

    def with_given(self, given: Mapping[int, Iterable[Penalty]]) -> Self:
        """Returns a copy in which these penalties replace those from the option `penalties`."""
        penalties = (
            (*(p for p in own if type(p) in (L2, NonNegative)), *given.get(mode, ()))
            for mode, own in enumerate(self.penalties)
        )
        return replace(self, penalties=tuple(penalties))

    @property
    def has_user_code(self) -> bool:
        return self.loss.is_custom or bool(self.custom_modes)

    @property
    def has_lost_user_code(self) -> bool:
        """Whether it was read from a file or a pickle that could not hold the user's code."""
        is_loss_lost = isinstance(self.loss, FunctionLoss) and self.loss.is_lost
        return is_loss_lost or bool(self.modes_with(Penalty))

    @property
    def is_penalised(self) -> bool:
        """Whether anything is added to the loss. A constraint that holds adds nothing."""
        return self.learns_prior or bool(self.l2 or self.penalised_modes)

    @property
    def is_weighted(self) -> bool:
        return self.has_entry_weights or self.unstored_weight != 1

    @property
    def runs_als(self) -> bool:
        """Whether all the rows of a mode have the same equations, as ALS needs."""
        return self.solver == "cp_als" and not self.is_weighted

    @property
    def solver(self) -> str:
        """The name of the public function that fits this objective."""
        if self.loss.name != "gaussian":
            return "gcp"
        return "cp_als" if self.unstored == "zero" else "cp_complete"

    def weight_power(self, mode: int) -> float:
        """Returns the power of the weights that a mode's factor carries where `l2` sees it."""
        return 0.0 if mode in self.fixed_modes else 1 / len(self.free_modes)

    def spread_evenly(self, weights: Tensor, factors: Sequence[Tensor]) -> list[Tensor]:
        """Spreads a model's weights evenly over the factors that are not fixed."""
        return [factor * weights ** self.weight_power(m) for m, factor in enumerate(factors)]

    def penalty(self, weights: Tensor, factors: Sequence[Tensor]) -> float:
        """Sums the penalties on a model whose free factors have unit columns.

        Its constraints are taken to hold, since rounding could seem to break one.
        """
        values = [L2(self.l2).value(factor) for factor in self.spread_evenly(weights, factors)]
        values += [p.value(factors[m] * weights) for m, own in self.given.items() for p in own]
        return sum(filter(math.isfinite, map(float, values)))

    def as_json(self) -> dict[str, Any]:
        """Returns the form in which files and pickles hold it. A user's code is not stored."""
        stored = [
            {"mode": mode, "kind": type(penalty).__name__, "settings": asdict(penalty)}  # type: ignore[call-overload]
            for mode, own in self.given.items()
            for penalty in own
            if not is_custom(penalty)
        ]
        newer = {
            "penalties": stored,
            "tied": list(self.tied),
            "entry_weights": self.has_entry_weights,
            "unstored_weight": self.unstored_weight != 1 and self.unstored_weight,
        }
        return {
            "solver": self.solver,
            "loss": "custom" if self.loss.is_custom else self.loss.name,
            "unstored": self.unstored,
            "l2": None if self.learns_prior else self.l2,
            "nonnegative": self.nonnegative_modes,
            "fixed_modes": list(self.fixed_modes),
            "custom_penalties": self.custom_modes,
        } | {key: part for key, part in newer.items() if part}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], order: int) -> Self:
        """Reads what `as_json` gave. A key that is absent has its default."""
        l2 = stored.get("l2", 0.0)
        completed = stored.get("solver") == "cp_complete"
        unstored = stored.get("unstored", "missing" if completed else "zero")
        checks.check_choice("unstored", unstored, UNSTORED)
        nonnegative = stored.get("nonnegative") or ()
        others = [_read_penalty(each, order) for each in stored.get("penalties", ())]
        others += [(mode, Penalty()) for mode in stored.get("custom_penalties", ())]
        return cls.of(
            order,
            None if l2 is None else checks.check_nonnegative("l2", l2),
            range(order) if nonnegative is True else nonnegative,
            others,
            loss=LOSSES.get(stored.get("loss", "gaussian")) or FunctionLoss(),
            unstored=unstored,
            tied=tuple(checks.check_mode(m, order) for m in stored.get("tied", ())),
            unstored_weight=checks.check_nonnegative(
                "unstored_weight", stored.get("unstored_weight", 1)
            ),
            has_entry_weights=bool(stored.get("entry_weights")),
            fixed_modes=tuple(checks.check_mode(m, order) for m in stored.get("fixed_modes", ())),
        )


def _read_penalty(stored: Mapping[str, Any], order: int) -> tuple[int, Penalty]:
    kind = STORED_KINDS[checks.check_choice("a penalty's kind", stored["kind"], STORED_KINDS)]
    return checks.check_mode(stored["mode"], order), kind(**stored["settings"])
