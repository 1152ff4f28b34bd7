"""The mathematics of alternating least squares."""

from collections.abc import Mapping

from torch import Tensor

from ...kernels.sweep import RidgeRule
from .model import ScaledModel
from .updates import Update


def sweep(model: ScaledModel, updates: Mapping[int, Update], ridge: RidgeRule | None) -> Tensor:
    """Improves the factor of each mode in turn, and returns ‖X‖² − ‖X − M‖² for the new model M.

    Hold the other factors Aₘ fixed, with unit columns. The loss is then quadratic in the factor B
    of mode n, which carries the weights, and is least where

        B (V + diag(ridge)) = X₍ₙ₎ (⊙ Aₘ),     V = ⊛ AₘᵀAₘ,     both products over m ≠ n.

    The right-hand side is the MTTKRP, and ⊛ multiplies entry by entry. An update moves B to that
    solution, past it, or as near as a constraint allows.
    """
    for mode, update in updates.items():
        mttkrp = model.mttkrp(mode, overwrite=not update.needs_old_factor)
        system = model.system(mode, ridge)
        inner_product = update.apply(system, mttkrp, model.factors[mode])
    # ⟨X, M⟩ is the sum of B times its MTTKRP, so no residual is ever formed.
    return 2 * inner_product - model.squared_norm()
