"""`fold_in`: its arguments, and the method that suits them."""

import math
from typing import Any

import torch
from torch import Tensor

from ...kernels.matmul_precision import full_precision
from ...objective.losses import LossFunction, check_domain, find_loss
from ...objective.penalties import NonNegative
from ...results import CPModel
from ...results.labels import (
    GivenLabels,
    Labels,
    check_labels,
    find_mode,
    labels_of_table,
    transform_of,
)
from ...results.matching import match_labels, warn_of_positions
from ...support.alerts import warn
from ...support.arithmetic import as_divisor
from ...support.checks import is_dense
from ...support.interfaces import Duplicates, ModelLike, TensorLike
from ...tensors import PreparedTensor
from ...tensors.arrays import Converted, checked_model
from ...tensors.coo import Coo, checked_coo, without
from ...tensors.sparse import SparseTensor
from ..cp.snapshot import with_columns_divided
from ..data import observed_entries, solver_tensor, take_array, take_data
from ..entry_weights import Weights, weighted_entries
from ..fitting import fit
from ..options import CpOptions, LossName
from ..penalised.fitted_model import with_own_penalties
from ..penalised.mode_penalty import ModePenalty
from ..penalised.request import PenaltiesByMode
from .rows import fitted_rows
from .slices import BATCH_ENTRIES, FixedModel


def fold_in(
    model: ModelLike,
    x: TensorLike,
    mode: int | str,
    *,
    loss: LossName | LossFunction | None = None,
    penalties: PenaltiesByMode | None = None,
    entry_weights: Weights | None = None,
    duplicates: Duplicates | None = None,
    max_iter: int = 200,
    tol: float = 1e-8,
    labels: GivenLabels | None = None,
) -> Tensor:
    """Finds the factor rows for new slices, such as new users, without changing the model.

    The weights and the other modes' factors are held fixed. The rows are fitted as the model was:
    with its loss, its meaning of unstored cells, its constraints and penalties, and its `l2` or
    learned prior. A penalty that ties rows together, such as `Smooth`, ties the new rows to each
    other, and not to the old ones. To refit the other factors too, use `update`.

    Args:
        model: A fitted `CPModel`. It may also be a CP model of TensorLy or pyttb, or a pair
            `(weights, factors)`, for which the loss is least squares and unstored cells are zeros.
        x: The new slices, stacked along `mode`. Every other mode must be as long as the model's. It
            may be a torch tensor (dense, COO, CSR, CSC, BSR or BSC), a prepared tensor, a tuple
            `(indices, values, shape)` with indices of shape (order, nnz), or an array of NumPy,
            SciPy, pydata sparse, pyttb or xarray. Masked cells are unknown.
        mode: The mode to which the new slices belong, by its number or its name among the model's
            labels.
        loss: The name of a loss, or a function of the data and the model's values that returns each
            entry's loss. None uses the model's loss. If the model was fitted with a function, you
            must pass that again.
        penalties: The penalties of your own that the model was fitted with, as a dict from a mode
            to a penalty or a list of them. No file holds your code, so a loaded model needs them
            again. None uses those that the model has.
        entry_weights: A finite weight of at least 0 for each stored entry, which multiplies that
            entry's loss. For a sparse `x`, give one number for each entry in the order in which `x`
            holds them, or a sparse tensor with the same coordinates. For a dense `x`, give an array
            of its shape, in which any length may be 1. A weight of 0 makes its cell unknown. None
            gives every entry a weight of 1.
        duplicates: How entries with the same coordinates are merged: by their `"sum"`, `"mean"` or
            `"max"`. `"error"` refuses them. None means `"sum"`, or `"error"` if the unstored cells
            are unknown.
        max_iter: The largest number of steps. There is a warning if a row has not converged by
            then.
        tol: A row has converged once a step changes its slice of the model by less than this share
            of that slice's size.
        labels: The labels of the rows of `x`, for every mode. They must equal the model's in every
            mode but `mode`. None takes those that `x` carries if it comes straight from
            `from_table` or is an xarray. Without any, `x` is matched to a labelled model by
            position, with a warning.

    Returns:
        A matrix of shape (new slices, rank). Its rows are on the scale of `model.factors[mode]`, so
            they can be stacked below that factor.

    Raises:
        TypeError: `model` is not a CP model, `x` is not a tensor of real numbers, or an option has
            the wrong type.
        ValueError: `x` does not match the model's shape, labels or transform, or holds a value that
            the loss does not admit; the model needs a loss function or a penalty of your own that
            was not passed; or an option is out of range.
        IndexError: A coordinate lies outside the shape, or the number `mode` is out of range.

    Example:
        >>> model = torch.ones(1), [torch.ones(3, 1), torch.tensor([[1.0], [2.0]])]
        >>> new_slice = torch.tensor([[2.0, 4.0]])  # twice the pattern of mode 1
        >>> genten.fold_in(model, new_slice, 0)
        tensor([[2.]])
    """
    weights, factors = checked_model(model)
    fitted = model if isinstance(model, CPModel) else CPModel(weights, factors)
    checked = CpOptions(rank=len(weights), duplicates=duplicates, max_iter=max_iter, tol=tol)
    max_iter = checked.max_iter
    tol = checked.tol
    mode = find_mode(mode, fitted.labels, len(factors))
    array = take_array(x)
    table_labels = labels_of_table(x)
    new = array.x
    shape = tuple(new.shape if isinstance(new, Tensor | PreparedTensor) else checked_coo(new).shape)
    is_centred = "center" in (fitted.transform or ())
    if is_centred and fitted._objective.unstored == "zero" and not is_dense(new):
        raise ValueError(
            "the model's data were centred, zeros included, so x must be dense and centred alike"
        )
    if labels is not None and not fitted.labels:
        raise ValueError("labels were given, but the model has none to match them with")
    if fitted.labels and len(shape) == len(factors):
        given = check_labels(labels, shape) or array.labels or table_labels
        _check_labels(given, fitted.labels, mode, is_xarray=given is array.labels)
    if without(shape, mode) != without(fitted._shape, mode) or len(shape) != len(factors):
        raise ValueError(
            f"x has shape {shape}, but in all but mode {mode} it must match the model's "
            f"{fitted._shape}"
        )

    objective = with_own_penalties(fitted, penalties)
    if loss is None and objective.loss.is_custom:
        raise ValueError("the model was fitted with a function of your own; pass it as loss")
    lengths = torch.ones_like(weights)
    # Penalties assume unit columns, which a model lacks after `Simplex` or `forecast`.
    if objective.given:
        divisors = {m: as_divisor(factors[m].norm(dim=0)) for m in objective.free_modes}
        lengths = divisors.get(mode, lengths)
        fitted = with_columns_divided(fitted, divisors, keeps_order=True)
        weights, factors = fitted
    chosen = find_loss(loss or objective.loss)
    rank = len(weights)
    squares = chosen.name == "gaussian"
    # A learned prior weighs a row against squared errors, so it does not suit another loss.
    prior = fitted._prior if squares else None
    missing = objective.unstored == "missing" or array.has_unknown_cells
    nonnegative = mode in objective.nonnegative_modes
    if chosen.nonnegative and any(f.min() < 0 for m, f in enumerate(factors) if m != mode):
        raise ValueError(f"the {chosen.name} loss needs a model with no negative entries")
    nonnegative = nonnegative or chosen.nonnegative

    entries = weights_of_entries = None
    unstored_weight = objective.unstored_weight if squares and not missing else 1.0
    is_weighted = entry_weights is not None or unstored_weight != 1
    if missing or duplicates or is_weighted or not squares:
        duplicates = duplicates or ("error" if missing else "sum")
        if is_weighted:
            entries, weights_of_entries = weighted_entries(
                new, entry_weights, unstored_weight, duplicates, nan_is_missing=missing
            )
            # Whatever an entry of weight 0 holds is ignored, and every loss admits a 1.
            entries.values.masked_fill_(weights_of_entries == 0, 1)
        else:
            entries = observed_entries(new, duplicates, nan_is_missing=missing)
    tensor = solver_tensor(new, rank) if entries is None else SparseTensor.unpacked(entries)
    data = take_data(tensor, rank, rescale=squares)
    fixed = FixedModel.of(weights, factors, mode, objective, prior, data.exponent)
    if entries is None or (squares and not missing and not is_weighted):
        batches = fixed.least_squares(data.tensor)
    else:
        implicit_zeros = not missing and entries.nnz < math.prod(entries.shape)
        check_domain(chosen, entries, implicit_zeros)
        if (
            implicit_zeros
            and chosen.name not in ("gaussian", "poisson")
            and entries.slice_cells(mode) > BATCH_ENTRIES
        ):
            if objective.penalised_modes:
                raise ValueError(
                    f"under penalties and the {chosen.name} loss, fold_in takes slices of up to "
                    f"{BATCH_ENTRIES:,} cells, but these have {entries.slice_cells(mode):,}"
                )
            options = {"loss": chosen, "nonnegative": nonnegative, "l2": objective.l2}
            options |= {"max_iter": max_iter, "tol": tol, "entry_weights": weights_of_entries}
            power = objective.weight_power(mode)
            return _sampled(weights, factors, entries, mode, power, options) * lengths
        entries = entries._replace(values=next(data.tensor.value_parts()))
        batches = fixed.at_entries(
            entries, weights_of_entries, chosen, unstored_weight * implicit_zeros
        )

    penalty = ModePenalty(
        (*objective.penalties[mode], *[NonNegative()] * nonnegative), data.exponent
    )
    with full_precision(weights.device):
        found, unconverged = fitted_rows(batches, fixed.start, penalty, max_iter, tol)
    rows = (found / as_divisor(fixed.scales)).to(weights.dtype).to(weights.device)
    if unconverged:
        _warn_unconverged(f"{unconverged:,} of the {len(rows):,} rows", max_iter)
    if missing and entries is not None and mode not in objective.whole_modes:
        mean = factors[mode].detach().mean(0)
        rows[~entries.observed_rows(mode)] = 0 * mean if penalty.threshold else mean
    return rows * lengths


def _check_labels(given: Labels | None, known: Labels, mode: int, *, is_xarray: bool) -> None:
    """Refuses new slices that were numbered or transformed unlike the model's data."""
    advice = "for a table, make x with from_table(..., labels=model.labels)"
    by_position = [] if given else without(list(known), mode)
    for name, theirs in without(list(zip(known, (given or {}).values(), strict=False)), mode):
        # A table's labels may only be other names for the model's rows, and so are not refused.
        rows = match_labels(name, known[name], theirs, "refuse" if is_xarray else "drop")
        if len(rows) != len(known[name]) or any(row not in (k, -1) for k, row in enumerate(rows)):
            raise ValueError(
                f"in {name!r}, x has other rows: it has other labels than the model's {name!r}, or "
                f"another order; {advice}"
            )
        by_position += [name] * (-1 in rows)
    warn_of_positions(by_position)
    if is_xarray or not given:
        return
    applied, wanted = (dict(transform_of(labels) or {}) for labels in (given, known))
    if wanted.get("scale") == list(known)[mode]:
        # New slices are divided by their own norms, so the divisors need not be the model's.
        applied["divisors"] = wanted["divisors"]
    if wanted.get("center") == list(known)[mode]:
        applied["means"] = wanted["means"]
    if applied != wanted:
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
