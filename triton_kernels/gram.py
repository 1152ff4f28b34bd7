"""A factor's Gram matrix, and the norms, cosines and weights that follow from it."""

from typing import TYPE_CHECKING

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import launch_untuned
from .row_tiles import divided, load_tile, strided

if TYPE_CHECKING:
    from torch_genten.kernels.factor import ScaledFactor

# A program multiplies two panels of columns, `_ROWS` rows at a time. A panel has at least 16
# columns, since `tl.dot` takes no fewer, and at most 64, so that the sums fit in registers.
_ROWS, _LEAST_PANEL, _WIDEST_PANEL = 32, 16, 64
# The rows are split into at most `_MAX_PARTS` parts, each with a partial Gram matrix of its own. A
# part has at least `_PART_LENGTH` times as many rows as the rank, which keeps those matrices far
# smaller than the factor.
_PART_LENGTH, _MAX_PARTS = 32, 512
_MEASURED_AT_ONCE = 1024


@triton.jit
def _panel(matrix: tl.tuple, tile: tl.tuple) -> tuple[tl.tensor, tl.tensor]:
    """Returns a float32 tile with each column divided by a power of two, and those powers.

    Its squares then neither overflow nor underflow.
    """
    values = load_tile(matrix, tile)
    powers = tl.full((values.shape[1],), 1, values.dtype)
    if values.dtype == tl.float32:
        exponents = tl.max(tl.abs(values), axis=0).to(tl.int32, bitcast=True) & 0x7F800000
        exponents = tl.minimum(tl.maximum(exponents, 1 << 23), 253 << 23)
        values *= ((254 << 23) - exponents).to(tl.float32, bitcast=True)[None, :]
        powers = exponents.to(tl.float32, bitcast=True)
    return values, powers.to(tl.float64)


@triton.jit(do_not_specialize=("count", "part_rows"))
def gram_kernel(
    matrix: tl.tuple,
    parts: tl.tensor,
    count: tl.tensor,
    part_rows: tl.tensor,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
    PANEL: tl.constexpr,
) -> None:
    panels: tl.constexpr = (RANK + PANEL - 1) // PANEL
    # Neighbouring programs read the same rows, so those come from the cache.
    part = (tl.program_id(0) // (panels * panels)).to(tl.int64)
    first, second = tl.program_id(0) // panels % panels, tl.program_id(0) % panels
    if first <= second:
        down, across = first * PANEL + tl.arange(0, PANEL), second * PANEL + tl.arange(0, PANEL)
        sums = tl.zeros((PANEL, PANEL), tl.float64)
        for step in range(tl.cdiv(tl.minimum(count - part * part_rows, part_rows), ROWS)):
            rows = part * part_rows + step * ROWS + tl.arange(0, ROWS)[:, None]
            tile = rows, down[None, :], (rows < count) & (down[None, :] < RANK)
            left, left_powers = _panel(matrix, tile)
            right, right_powers = left, left_powers
            if panels > 1:
                tile = rows, across[None, :], (rows < count) & (across[None, :] < RANK)
                right, right_powers = _panel(matrix, tile)
            product = tl.dot(tl.trans(left), right, input_precision="ieee", out_dtype=left.dtype)
            sums += product.to(tl.float64) * left_powers[:, None] * right_powers[None, :]
        own, i, j = parts + part * ((RANK + 1) * RANK), down[:, None], across[None, :]
        inside = (i < RANK) & (j < RANK)
        tl.store(own + i * RANK + j, sums, inside)
        if first < second:
            tl.store(own + j * RANK + i, sums, inside)
        else:
            tl.store(own + RANK * RANK + down, tl.sum(tl.where(i == j, sums, 0), 0), down < RANK)


def gram_parts(matrix: Tensor) -> Tensor:
    """Returns float64 (parts, rank + 1, rank): each part's Gram matrix, and its diagonal again."""
    count, rank = matrix.shape
    panel = min(max(triton.next_power_of_2(rank), _LEAST_PANEL), _WIDEST_PANEL)
    part_rows = max(_PART_LENGTH * max(rank, _LEAST_PANEL), triton.cdiv(count, _MAX_PARTS))
    part_rows = triton.cdiv(part_rows, _ROWS) * _ROWS
    parts = matrix.new_empty(triton.cdiv(count, part_rows), rank + 1, rank, dtype=torch.float64)
    programs, warps = len(parts) * triton.cdiv(rank, panel) ** 2, max(panel * panel // 512, 1)
    launch_untuned(
        gram_kernel, programs, warps, matrix.device, matrix=strided(matrix), parts=parts,
        count=count, part_rows=part_rows, RANK=rank, ROWS=_ROWS, PANEL=panel,
    )  # fmt: skip
    return parts


@triton.jit
def _summed_row(
    parts: tl.tensor,
    part_count: tl.tensor,
    row: tl.tensor,
    RANK: tl.constexpr,
    PARTS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    total, columns = tl.zeros((PARTS, COLUMNS), tl.float64), tl.arange(0, COLUMNS)[None, :]
    for first in range(0, part_count, PARTS):
        part = first + tl.arange(0, PARTS)[:, None].to(tl.int64)
        places = parts + (part * (RANK + 1) + row) * RANK + columns
        total += tl.load(places, (part < part_count) & (columns < RANK), 0)
    return tl.sum(total, axis=0)


@triton.jit(do_not_specialize=("part_count", "inner_count", "count"))
def measure_kernel(
    parts: tl.tensor,
    part_count: tl.tensor,
    inners: tl.tensor,
    inner_count: tl.tensor,
    inner: tl.tensor,
    alive: tl.tensor,
    factor: tl.tuple,
    count: tl.tensor,
    norms: tl.tensor,
    cosines: tl.tensor,
    weights: tl.tensor,
    least_weight: tl.float64,
    square_limit: tl.float64,
    RANK: tl.constexpr,
    PARTS: tl.constexpr,
    COLUMNS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Sums the partial Gram matrices. Each program sets one column's norm, cosines and weight."""
    own, columns, block = tl.program_id(0), tl.arange(0, COLUMNS), tl.arange(0, BLOCK).to(tl.int64)
    lengths = tl.sqrt(_summed_row(parts, part_count, RANK, RANK, PARTS, COLUMNS))
    length = tl.sum(tl.where(columns == own, lengths, 0))
    found = divided(
        divided(_summed_row(parts, part_count, own, RANK, PARTS, COLUMNS), lengths), length
    )
    tl.store(cosines + own * RANK + columns, tl.where(columns == own, 1, found), columns < RANK)

    weight = length * tl.maximum(tl.load(weights + own), tl.full((), least_weight, tl.float64))
    if alive is not None:
        weight *= tl.load(alive + own)
    tl.debug_barrier()  # every warp has read the old weight
    tl.store(weights + own, weight)

    square = length * length
    if (length > 0) & ((square >= square_limit) | (square * square_limit <= 1)):
        # A product of such columns could overflow or underflow. This is rare, so it may be slow.
        for first in range(0, count, BLOCK):
            places, inside = factor[0] + (first + block) * factor[1] + own, first + block < count
            tl.store(places, tl.load(places, inside, 0) / length, inside)
        length = tl.full((), 1, tl.float64)
    tl.store(norms + own, length)

    if own == 0:
        total = tl.zeros((BLOCK,), tl.float64)
        for first in range(0, inner_count, BLOCK):
            total += tl.load(inners + first + block, first + block < inner_count, 0)
        tl.store(inner, tl.sum(total))


def measure(factor: "ScaledFactor", parts: Tensor, inners: Tensor, alive: Tensor | None) -> Tensor:
    """Sets the norms, cosines and weights of a factor just updated, and returns `inners.sum()`.

    A column that is not `alive` gets a weight of 0.
    """
    (count, rank), inner = factor.matrix.shape, inners.new_empty(())
    columns = triton.next_power_of_2(rank)
    launch_untuned(
        measure_kernel, rank, 4, inner.device,
        parts=parts, part_count=len(parts), inners=inners, inner_count=len(inners), inner=inner,
        alive=alive, factor=strided(factor.matrix), count=count,
        norms=factor.norms, cosines=factor.cosines, weights=factor.weights,
        least_weight=factor.least_weight, square_limit=factor.square_limit,
        RANK=rank, PARTS=max(_MEASURED_AT_ONCE // columns, 1), COLUMNS=columns,
        BLOCK=_MEASURED_AT_ONCE,
    )  # fmt: skip
    return inner
