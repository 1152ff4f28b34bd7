"""`fold_in`: its arguments, and the method that suits them."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from ...io.tables.alignment import labels_of_table
from ...kernels.matmul_precision import full_precision
from ...objective.losses import LossFunction, check_domain, find_loss
from ...results import CPModel
from ...results.labels import Labels, find_mode, transform_of
from ...support.alerts import warn
from ...support.arithmetic import as_divisor
from ...tensors import PreparedTensor
from ...tensors.arrays import Converted, checked_model
from ...tensors.coo import Coo, checked_coo
from ...tensors.sparse import SparseTensor
from ..data import AnyArray, Input, observed_entries, solver_tensor, take_array, take_data
from ..fitting import fit
from ..options import CpOptions
from .newton import minimise
from .slices import BATCH_ENTRIES, FixedModel


def fold_in(
    model: Any,
    x: AnyArray,
    mode: int | str,
    *,
    loss: str | LossFunction | None = None,
    duplicates: str | None = None,
    max_iter: int = 200,
    tol: float = 1e-8,
) -> Tensor:
    """Fits (new slices, rank) rows of `mode`'s factor to `x`, with all else held fixed.

    They are on the scale of `model.factors[mode]`, and can be put below it. The loss, the meaning
    of unstored entries, non-negativity, and `l2` or the learned prior are the model's own.

    Args:
        model: a fitted model. For a plain `(weights, factors)` pair, the loss is least squares.
        x: the new slices. Its other modes are as long as the model's.
        loss: in place of the model's. A function must be passed again, since it is not stored.
        duplicates: as in `gcp`.
        max_iter: the most steps to take. There is a warning if a row has not converged by then.
        tol: a row has converged once a step changes its slice of the model by less than this share.
    """
    weights, factors = checked_model(model)
    checked = CpOptions(rank=len(weights), duplicates=duplicates, max_iter=max_iter, tol=tol)
    max_iter, tol = checked.max_iter, checked.tol
    array = take_array(x)
    numbered_by, x, labels = labels_of_table(x), array.x, array.labels
    mode = find_mode(mode, getattr(model, "labels", None), len(factors))
    _check_table(numbered_by, getattr(model, "labels", None), mode)
    _check_shapes(x, factors, mode)
    _check_labels(labels, getattr(model, "labels", None), mode)

    fitted = model if isinstance(model, CPModel) else CPModel(weights, factors)
    objective = fitted._objective
    if loss is None and objective.loss.is_custom:
        raise ValueError("the model was fitted with a function of your own; pass it as loss")
    if mode in objective.custom:
        raise ValueError(f"mode {mode} has a penalty of your own, which fold_in cannot apply")
    chosen, rank = find_loss(loss or objective.loss), len(weights)
    squares = chosen.name == "gaussian"
    # A learned prior weighs a row against squared errors, so it does not suit another loss.
    prior = fitted._prior if squares else None
    missing = objective.unstored == "missing" or array.has_unknown_cells
    nonnegative = mode in objective.nonnegative_modes
    if chosen.nonnegative and any(f.min() < 0 for m, f in enumerate(factors) if m != mode):
        raise ValueError(f"the {chosen.name} loss needs a model with no negative entries")
    nonnegative = nonnegative or chosen.nonnegative

    entries = None
    if missing or duplicates or not squares:
        duplicates = duplicates or ("error" if missing else "sum")
        entries = observed_entries(x, duplicates, nan_is_missing=missing)
    tensor = solver_tensor(x, rank) if entries is None else SparseTensor.unpacked(entries)
    data = take_data(tensor, rank, rescale=squares)
    fixed = FixedModel.of(weights, factors, mode, objective, prior, data.exponent)
    if entries is None or (squares and not missing):
        batches = fixed.least_squares(data.tensor)
    else:
        implicit_zeros = not missing and entries.nnz < math.prod(entries.shape)
        check_domain(chosen, entries, implicit_zeros)
        if (
            implicit_zeros
            and chosen.name != "poisson"
            and entries.slice_cells(mode) > BATCH_ENTRIES
        ):
            options = {"loss": chosen, "nonnegative": nonnegative, "l2": objective.l2}
            options |= {"max_iter": max_iter, "tol": tol}
            return _sampled(weights, factors, entries, mode, objective.weight_power(mode), options)
        entries = entries._replace(values=next(data.tensor.value_parts()))
        batches = fixed.at_entries(entries, chosen, implicit_zeros)

    parts, unconverged = [], 0
    with full_precision(weights.device):
        for row_loss, count in batches:
            start = fixed.start(count).abs() if nonnegative else fixed.start(count)
            part, left = minimise(row_loss, start, nonnegative, max_iter, tol)
            parts.append((part / as_divisor(fixed.scales)).to(weights.dtype).to(weights.device))
            unconverged += left
    rows = torch.cat(parts)
    if unconverged:
        _warn_unconverged(f"{unconverged:,} of the {len(rows):,} rows", max_iter)
    if missing and entries is not None:
        rows[~entries.observed_rows(mode)] = factors[mode].detach().mean(0)
    return rows


def _check_shapes(x: Input, factors: list[Tensor], mode: int) -> None:
    shape = tuple(x.shape if isinstance(x, Tensor | PreparedTensor) else checked_coo(x).shape)
    known = tuple(len(factor) for factor in factors)
    if len(shape) != len(known) or any(n != known[m] for m, n in enumerate(shape) if m != mode):
        raise ValueError(
            f"x has shape {shape}, but in all but mode {mode} it must match the model's {known}"
        )


def _check_labels(given: Any, known: Labels | None, mode: int) -> None:
    pairs = zip(given.values(), known.items(), strict=True) if given and known else ()
    for m, (rows, (name, own)) in enumerate(pairs):
        if m != mode and rows != own:
            raise ValueError(
                f"in mode {m}, x has other labels than the model's {name!r}, or another order"
            )


def _check_table(given: Labels | None, known: Labels | None, mode: int) -> None:
    """Refuses a tensor from `from_table` that was numbered or transformed unlike the model's."""
    if not given or not known or len(given) != len(known):
        return
    advice = "make x with from_table(..., labels=model.labels)"
    for m, (rows, (name, own)) in enumerate(zip(given.values(), known.items(), strict=True)):
        if m == mode or rows == own:
            continue
        moved = set(own).intersection(
            label for label, ours in itertools.zip_longest(rows, own) if label != ours
        )
        if moved or len(rows) != len(own):
            raise ValueError(f"in {name!r}, x has other rows than the model; {advice}")
        # The model may only call the same rows by other names.
        warn(f"in {name!r}, x has other labels than the model; unless they mean the same, {advice}")
    theirs, ours = (dict(transform_of(labels) or {}) for labels in (given, known))
    if ours.get("scale") == list(known)[mode]:
        theirs["divisors"] = ours["divisors"]  # new slices have norms of their own
    if theirs != ours:
        raise ValueError(f"x does not have the model's log1p and scale; {advice}")


def _sampled(
    weights: Tensor, factors: list[Tensor], entries: Coo, mode: int, power: float, options: Any
) -> Tensor:
    """Fits the rows by `gcp`, for slices with too many zeros to list.

    The rows carry this `power` of the weights, as they did under the model's own penalty.
    """
    share = weights.abs() ** power
    rest = weights.abs() ** ((1 - power) / (len(factors) - 1))
    start = [factor * (share if m == mode else rest) for m, factor in enumerate(factors)]
    start[mode - 1] = start[mode - 1] * weights.sign()
    start[mode] = start[mode].mean(0).expand(entries.shape[mode], -1)
    others = [m for m in range(len(factors)) if m != mode]
    fitted = fit(
        Converted(entries),
        CpOptions(rank=len(weights), init=start, fixed_modes=others, seed=0, **options),
    )
    if not fitted.converged:
        _warn_unconverged("The rows", options["max_iter"])
    return (fitted.factors[mode] * fitted.weights).to(share) / as_divisor(share)


def _warn_unconverged(which: str, max_iter: int) -> None:
    warn(
        f"{which} have not converged with max_iter={max_iter}. Raise that or tol. A row may also "
        "have no best value, as for a slice of a single outcome, unless the model has an l2."
    )
