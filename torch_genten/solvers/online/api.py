"""`update`: its arguments, and the steps from the old model to the new one."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...io.loading import cast
from ...kernels.matmul_precision import full_precision
from ...objective.penalties import Smooth
from ...results import CPModel
from ...results.labels import (
    GivenLabels,
    Labels,
    absent_labels,
    find_mode,
    labels_of_table,
    mode_names,
)
from ...results.measures import pair_off, unit_columns
from ...results.new_slices import Stream
from ...support import checks
from ...support.alerts import warn
from ...support.interfaces import ModelLike, TensorLike
from ...support.process_group import ONE_PROCESS
from ...tensors.arrays import Converted, checked_model
from ...tensors.coo import Coo, coalesce, without
from ...tensors.sparse import SparseTensor
from ..cp.degeneracy import warn_if_degenerate
from ..cp.snapshot import with_simplex_columns
from ..data import check_finite, nonzeros_of, take_array
from ..driver.interrupts import Interrupted
from ..fold_in.api import fold_in
from ..gaps import GapFlags, warn_of_gaps
from ..memory import check_memory
from ..options import CpOptions
from ..penalised.fitted_model import with_own_penalties
from ..penalised.request import PenaltiesByMode, warn_of_uneven_dates
from . import counts, least_squares
from .joining import counting_on, join
from .new_slices import slice_errors
from .past import Past, as_runs, discounted, discounts_of
from .used_rows import UsedRows

# The new slices' rows are fitted to this tolerance before the old model's error is measured.
_ROW_TOLERANCE = 1e-5


def update(
    model: ModelLike,
    x: TensorLike,
    mode: int | str,
    forget: float = 1.0,
    *,
    labels: GivenLabels | None = None,
    penalties: PenaltiesByMode | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    progress: bool | None = None,
) -> CPModel:
    """Appends new slices, such as new days, to a model, and refits all of its factors.

    The old entries are not needed, because the model stands in for them. The result keeps the
    model's loss, constraints, penalties, `l2`, fixed modes, labels, transform and device. Its
    components keep their order, so they are no longer sorted by weight. Neither `model` nor `x` is
    changed.

    Args:
        model: A `CPModel` that was fitted by least squares or the Poisson loss, with zeros in the
            unstored cells, and without weights on its cells, tied modes or centring. It may also be
            a CP model of TensorLy or pyttb, or a pair `(weights, factors)`, for which the loss is
            least squares.
        x: The new slices alone, stacked along `mode`, with no unknown cells. It may be a torch
            tensor (dense, COO, CSR, CSC, BSR or BSC), a prepared tensor, a tuple
            `(indices, values, shape)` with indices of shape (order, nnz), or an array of NumPy,
            SciPy, pydata sparse, pyttb or xarray. Its other modes may have rows that the model
            lacks, which count as having had zeros before.
        mode: The mode that grows, by its number or its name among the model's labels.
        forget: A number above 0 and at most 1, by which this update multiplies the weight of every
            older slice in the loss, down to a least weight of 1e-6. 1 forgets nothing, and with 0.9
            the model follows about the last ten updates. It must be 1 if `mode` has a penalty other
            than `Simplex`.
        labels: A dict from the names of some or all modes to the labels of the rows of `x`. Rows
            are matched to the model's by label, and unknown labels are appended. None takes the
            labels that `x` carries if it comes straight from `from_table` or is an xarray. A mode
            without labels is matched by position, with a warning if the model has labels.
        penalties: The penalties of your own that the model was fitted with, as a dict from a mode
            to a penalty or a list of them. No file holds your code, so a loaded model needs them
            again. None uses those that the model has.
        max_iter: The largest number of iterations of the refit.
        tol: The refit stops when its relative gain falls below this: the gain in fit under least
            squares, or in loss under the Poisson loss.
        progress: Whether to show a progress bar. None shows one on a terminal or in a notebook,
            once the run has taken a second.

    Returns:
        A new model, with rows for the old slices and for those of `x`. Its `new_slices` says how
            well the old model explained `x`, and how unusual each new slice is. Its `fit` and its
            losses are estimates, since the old entries are gone.

    Raises:
        TypeError: `model` is not a CP model, `x` is not a tensor of real numbers, or an option has
            the wrong type.
        ValueError: The model is of a kind that cannot be updated; `x` has unknown cells, a value
            that the loss does not admit, a label that `mode` already has, or a shape or transform
            that does not match the model's; or an option is out of range.
        IndexError: A coordinate lies outside the shape, or the number `mode` is out of range.
        MemoryError: The factors cannot fit in memory.
        OverflowError: The model's weights exceed the range of the dtype.

    Warns:
        DoubtfulModel: Some components cancel each other, repeat each other, or have collapsed to
            zero.

    Example:
        >>> model = genten.cp_als(torch.tensor([[1.0], [2.0]]), 1, seed=0)  # two shops on one day
        >>> model = genten.update(model, torch.tensor([[3.0], [6.0]]), 1)  # the next day
        >>> model.predict([[0, 1], [1, 1]]).round()
        tensor([3., 6.])
    """
    old = _as_model(model)
    old._objective = with_own_penalties(old, penalties)
    array = take_array(x)
    mode = find_mode(mode, old.labels, len(old.factors))
    rank = len(old.weights)
    options = CpOptions(rank=rank, seed=0, max_iter=max_iter, tol=tol, progress=progress)
    if not 0 < checks.check_nonnegative("forget", forget) <= 1:
        raise ValueError(f"forget is {forget}, but it must be above 0 and at most 1")
    own = counting_on(array.labels, old, mode) or labels_of_table(x)
    own_labels = labels if isinstance(labels, Mapping) and absent_labels(labels) else own
    joined, labels = join(old, _entries(array), own, labels, mode)
    device = old.weights.device
    values = cast(joined.values, old.weights.dtype)
    joined = Coo(joined.indices.to(device), values.to(device), joined.shape)
    check_memory(joined, rank)

    gaps = _new_gaps(joined, mode, len(old.factors[mode]), labels, own_labels)
    warn_of_gaps(gaps, old._objective, labels)
    if labels and mode in old._objective.modes_with(Smooth):
        warn_of_uneven_dates(*list(labels.items())[mode])
    slice_cells = joined.slice_cells(mode)
    used = UsedRows(old, joined, mode)
    old, joined = used.of_model(old), used.of_entries(joined)
    before = discounts_of(old, mode)
    now = discounted(before, forget)
    if min(now) < 1 and mode in old._objective.penalised_modes:
        raise ValueError(
            "forget shrinks the old slices' rows while it fits, which would mislead the penalty on "
            "the growing mode; leave forget at 1"
        )
    past = Past(
        old, mode, joined.shape, old.weights.new_tensor(before), old.weights.new_tensor(now), gaps
    )
    with full_precision(device):
        slices = _new_slices(joined, old, mode)
        explaining = _with_new_rows(past, slices)
        new_rows = explaining.factors[mode]
        report = slice_errors(*explaining, slices, mode, slice_cells, counts=old._counts_events)
        watch = old._analysis.watch_new_slices(explaining, slices, mode, used.rows)
        refit = counts.refit if old._counts_events else least_squares.refit
        try:
            fitted = refit(past, joined, new_rows, options)
        # The unfinished model has its old rows scaled by their discounts, so do not hand it out.
        except Interrupted:
            raise KeyboardInterrupt from None
        weights, factors = _in_old_order(past, *unit_columns(*fitted, past.objective.free_modes))
    discounts = as_runs(now + [1.0] * len(new_rows))
    updated = old._with(weights, *used.with_all_rows(factors))
    updated.history = fitted.history
    updated.converged = fitted.converged
    updated.labels = labels
    updated.held_out = None
    updated._standard_error = 0.0
    updated._holdout = 0.0
    if gaps:
        updated._gaps = old._gaps | {
            mode: [*old._gaps.get(mode, ()), *gaps[mode].nonzero().flatten().tolist()]
        }
    updated._stream = Stream(mode, discounts, **report)
    updated._watch = watch
    return warn_if_degenerate(
        with_simplex_columns(updated, old._objective, ONE_PROCESS, keeps_order=True)
    )


def _as_model(model: Any) -> CPModel:
    """Copies a model with unit columns, and refuses one that cannot replace its old entries."""
    weights, factors = checked_model(model)
    if not isinstance(model, CPModel):
        model = CPModel(weights, factors)
    objective = model._objective
    if objective.unstored == "missing":
        raise ValueError(
            "the model was fitted to the stored entries alone, and cannot say which cells those "
            "were; use fold_in, or fit all the entries again"
        )
    if "center" in (model.transform or ()):
        raise ValueError("the model's data were centred, which update cannot do; fit them again")
    if objective.tied:
        raise ValueError("update cannot keep modes tied; use fold_in, or fit all the entries again")
    if objective.is_weighted:
        raise ValueError(
            "the model was fitted with weights on its cells, and cannot say which those were; use "
            "fold_in, or fit all the entries again"
        )
    if objective.loss.name not in ("gaussian", "poisson"):
        raise ValueError(
            "update follows least squares and the Poisson loss, but the model has the "
            f"{objective.loss.name} loss; "
            "use fold_in, or fit all the entries again"
        )
    dtype = checks.working_dtype(weights.dtype)
    weights, *factors = (tensor.detach().to(dtype) for tensor in (weights, *factors))
    weights, factors = unit_columns(weights, factors, objective.free_modes)
    return model._with(weights, *factors)


def _entries(array: Converted) -> Coo:
    if array.has_unknown_cells:
        raise ValueError("x has unknown cells, but in an update all that is not stored is zero")
    entries = coalesce(nonzeros_of(array))
    if 0 in entries.shape:
        raise ValueError(
            f"x has shape {entries.shape}, but every mode needs a length of at least 1"
        )
    check_finite(SparseTensor.unpacked(entries))
    return entries


def _new_gaps(joined: Coo, mode: int, old_length: int, labels: Labels | None, own: Any) -> GapFlags:
    """Flags the new slices whose dates the table lacked."""
    absent = {label for gaps in absent_labels(own).values() for label in gaps}
    if not (absent and labels):
        return {}
    flags = torch.tensor(
        [label in absent for label in list(labels.values())[mode]], device=joined.device
    )
    flags[:old_length] = False
    flags &= ~joined.observed_rows(mode)
    return {mode: flags} if flags.any() else {}


def _new_slices(joined: Coo, old: CPModel, mode: int) -> Coo:
    """Numbers the new slices from 0 again."""
    indices = joined.indices.clone()
    shape = list(joined.shape)
    indices[mode] -= old._shape[mode]
    shape[mode] -= old._shape[mode]
    return Coo(indices, joined.values, tuple(shape))


def _with_new_rows(past: Past, x: Coo) -> CPModel:
    """Returns the old model with its best rows for the new slices, in place of the old rows.

    Values that the model's loss cannot take are refused here, by `fold_in`.
    """
    old = past.model
    mode = past.mode
    factors = past.padded(old.factors)
    factors[mode] = old.factors[mode]
    widened = old._with(old.weights, *factors)
    widened.labels = None  # the rows have been matched already
    # The errors are to show what is new in each slice, which a penalty would blur.
    widened._objective = old._objective.with_given({})
    factors[mode] = fold_in(widened, x, mode, tol=_ROW_TOLERANCE)
    return old._with(old.weights, *factors)


def _in_old_order(
    past: Past, weights: Tensor, factors: list[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """Reorders the components, so that each has the number of the old one that it is most like."""
    if not math.isfinite(weights.max()):
        raise OverflowError(f"the model's weights exceed {weights.dtype}; scale x down")
    for mode in past.objective.fixed_modes:
        _restore_fixed(past, factors[mode], mode)
    if past.objective.fixed_modes:  # the components have then kept their places
        return weights, factors
    order, _ = pair_off(
        without(past.padded(past.model.factors), past.mode), without(factors, past.mode)
    )
    places = torch.tensor(order, device=weights.device)
    return weights[places], [factor[:, places] for factor in factors]


def _restore_fixed(past: Past, factor: Tensor, mode: int) -> None:
    """Gives a fixed factor its old rows back, since discounting has changed their last bits."""
    old = past.model.factors[mode]
    factor[: len(old)] = old
    if mode != past.mode and len(factor) > len(old):
        name = mode_names(past.model.labels, len(past.shape))[mode]
        warn(
            f"the factor of {name!r} is fixed, so its {len(factor) - len(old):,} new rows are zero "
            "and the model ignores their entries. To fit them, fit again without fixed_modes"
        )
