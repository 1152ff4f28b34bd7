"""`fold_in`: factor rows for slices that a model has not seen."""

from typing import Any

import torch
from torch import Tensor

from ..support import checks
from ..support.arithmetic import as_divisor
from ..tensors import PreparedTensor
from ..tensors.coo import checked_coo
from .als.api import cp_als
from .entrywise.losses import LossFunction
from .generalized import gcp
from .run.data import Input, observed_entries


def fold_in(
    model: tuple[Tensor, list[Tensor]],
    x: Input,
    mode: int,
    *,
    loss: str | LossFunction | None = None,
    duplicates: str | None = None,
) -> Tensor:
    """Fits (new slices, rank) rows of `mode`'s factor to `x`, with all else held fixed.

    They are on the scale of `model.factors[mode]`, and can be put below it. The loss, the meaning
    of unstored entries, non-negativity and `l2` are those with which the model was fitted.

    Args:
        model: a fitted model. For a plain `(weights, factors)` pair, the loss is least squares.
        x: the new slices. Its other modes are as long as the model's.
        loss: in place of the model's. A function must be passed again, since it is not stored.
        duplicates: as in `gcp`.
    """
    weights, factors = model
    checks.check_factors(factors, weights, len(factors), "model")
    order = len(factors)
    mode = checks.check_mode(checks.check_integer("mode", mode), order)
    shape = tuple(x.shape if isinstance(x, Tensor | PreparedTensor) else checked_coo(x).shape)
    known = tuple(len(factor) for factor in factors)
    if len(shape) != order or any(shape[m] != known[m] for m in range(order) if m != mode):
        raise ValueError(
            f"x has shape {shape}, but in all but mode {mode} it must match the model's {known}"
        )

    method: dict[str, Any] = getattr(model, "_method", {})
    loss = loss or method.get("loss", "gaussian")
    if loss == "custom":
        raise ValueError("the model was fitted with a function of your own; pass it as loss")
    missing = method.get("solver") == "cp_complete" or method.get("unstored") == "missing"
    nonnegative = method.get("nonnegative", False)
    nonnegative = mode in nonnegative if isinstance(nonnegative, list) else nonnegative

    # The penalty was on factors with the weights spread evenly over them.
    weights = torch.ones_like(factors[0][0]) if weights is None else weights
    share = weights.abs() ** (1 / order)
    start = [factor * share for factor in factors]
    start[mode - 1] = start[mode - 1] * weights.sign()
    average = factors[mode].mean(0)
    start[mode] = (average * share).expand(shape[mode], -1)
    options: dict[str, Any] = {
        "init": start,
        "fixed_modes": [m for m in range(order) if m != mode],
        "l2": method.get("l2", 0.0),
        "nonnegative": nonnegative,
        "seed": 0,
        "tol": 1e-12,
        "max_iter": 300,
    }
    if loss == "gaussian" and not (missing or duplicates):
        fitted = cp_als(x, len(weights), **options)
    else:
        unstored = "missing" if missing else "zero"
        fitted = gcp(
            x, len(weights), loss=loss, unstored=unstored, duplicates=duplicates, **options
        )
    rows = (fitted.factors[mode] * fitted.weights).to(share) / as_divisor(share)
    if missing:
        rows[~observed_entries(x, "sum", nan_is_missing=True).observed_rows(mode)] = average
    return rows
