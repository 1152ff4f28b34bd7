"""`init="auto"` in TensorLy's CP decompositions, which is the start that `cp_als` searches for."""

from typing import Any

import tensorly
from torch import Tensor

from ..solvers.data import take_array
from ..solvers.fitting import fit
from ..solvers.options import CpOptions
from .mask import MaskedOperand
from .operand import Operand

# A multiplicative update can never move an entry away from 0. So this share of a column's mean is
# added to each of its entries in the start.
_LIFT = 1e-3


def searched_start(function_name: str, given: dict[str, Any]) -> tuple[None, list[Tensor]]:
    """Returns what to pass as `init`, in a call of the named function with these arguments.

    That is the model after one sweep, since TensorLy needs factors at the scale of the data.
    """
    x = given["tensor"]
    unknown = None
    if isinstance(x, MaskedOperand):
        unknown = x.unknown
    elif isinstance(given.get("mask"), Tensor):
        unknown = (given["mask"].expand(x.shape) == 0).nonzero().T
    options = CpOptions(
        rank=tensorly.validate_cp_rank(tuple(x.shape), given["rank"]),
        init="auto",
        seed=int(tensorly.check_random_state(given.get("random_state")).randint(2**31)),
        max_iter=1,
        nonnegative=_nonnegative_modes(function_name, given),
        missing=unknown,
        progress=False,
    )
    weights, factors = fit(take_array(x.prepared if isinstance(x, Operand) else x), options)
    if function_name == "non_negative_parafac":
        factors = [factor + _LIFT * factor.mean(0) for factor in factors]
    return None, [factor * weights ** (1 / len(factors)) for factor in factors]


def _nonnegative_modes(function_name: str, given: dict[str, Any]) -> bool | list[int]:
    if function_name == "constrained_parafac":
        asked = given.get("non_negative")
        flags = dict(enumerate(asked)) if isinstance(asked, list) else asked
        return [m for m, flag in flags.items() if flag] if isinstance(flags, dict) else bool(flags)
    modes = given.get("nn_modes", "all") if function_name.startswith("non_negative") else None
    return isinstance(modes, str) or list(modes or ())
