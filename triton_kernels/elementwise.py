"""The term of a fused pass: the model's value, an elementwise step, and the other rows."""

import triton
import triton.language as tl

from .product import entries, times_rows


@triton.jit
def fused_term(
    value: tl.tensor,
    weight: tl.tensor,
    coordinate: tl.tensor,
    mode_stride: tl.tensor,
    mode: tl.tensor,
    live: tl.tensor,
    factors: tl.tuple,
    own: tl.tensor,
    row: tl.tensor,
    columns: tl.tensor,
    STEP: tl.constexpr,
    COUNT: tl.constexpr,
    RANK: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """`own` is the factor of `mode`, and `row` each nonzero's index in it. `weight` may be None."""
    one = tl.full(value.shape, 1, value.dtype)
    term = times_rows(one, coordinate, mode_stride, mode, live, factors, columns, COUNT, RANK)
    if STEP == "SQUARES":
        term *= term
    if STEP == "ONES" or STEP == "SQUARES":
        if weight is not None:
            term *= weight
    else:
        if RANK <= COLUMNS:
            parts = term * tl.load(entries(own, row, columns, RANK), live & (columns < RANK), 0)
        else:  # this program has only some of the columns, but the model needs them all
            parts = tl.zeros_like(term)
            for first in range(0, RANK, COLUMNS):
                panel = first + tl.arange(0, COLUMNS)[None, :]
                part = tl.load(entries(own, row, panel, RANK), live & (panel < RANK), 0)
                parts += times_rows(
                    part, coordinate, mode_stride, mode, live, factors, panel, COUNT, RANK
                )
        times = tl.sum(parts, axis=1, keep_dims=True)
        if weight is not None and STEP != "RATIO":
            times *= weight
        if STEP == "RESIDUAL":
            times = value - times
        elif STEP == "RATIO":
            # This is `least_model` in torch_genten/kernels/plain/fused.py.
            least: tl.constexpr = 2.0**-511 if value.dtype == tl.float64 else 2.0**-63
            times = value / tl.maximum(times, tl.full(value.shape, least, value.dtype))
        term *= times
    return term
