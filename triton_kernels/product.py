"""The parts that the kernels share. Nonzeros run down a tile, and columns across it."""

import triton
import triton.language as tl


@triton.jit
def split_program(RANK: tl.constexpr, COLUMNS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Returns this program's block of nonzeros and its columns. Neighbours share a block."""
    panels: tl.constexpr = (RANK + COLUMNS - 1) // COLUMNS
    program = tl.program_id(0)
    columns = program % panels * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return (program // panels).to(tl.int64), columns


@triton.jit
def load_index(
    coordinate: tl.tensor, mode_stride: tl.tensor, mode: tl.tensor, live: tl.tensor
) -> tl.tensor:
    """Loads each nonzero's index in `mode`. `coordinate` points at its index in mode 0."""
    return tl.load(coordinate + mode_stride.to(tl.int64) * mode, mask=live, other=0)


@triton.jit
def entries(
    matrix: tl.tensor, rows: tl.tensor, columns: tl.tensor, RANK: tl.constexpr
) -> tl.tensor:
    """Returns the entries' addresses. The rank is a constant, so their alignment is known."""
    return matrix + rows.to(tl.int64) * RANK + columns


@triton.jit
def times_rows(
    product: tl.tensor,
    coordinate: tl.tensor,
    mode_stride: tl.tensor,
    skipped_mode: tl.tensor,
    live: tl.tensor,
    factors: tl.tuple,
    columns: tl.tensor,
    COUNT: tl.constexpr,
    RANK: tl.constexpr,
) -> tl.tensor:
    """Multiplies, in the dtype of `product`, by one row of each factor. Masked entries give 0."""
    for k in tl.static_range(COUNT):
        rows = load_index(coordinate, mode_stride, k + (k >= skipped_mode), live)
        row = tl.load(
            entries(factors[k], rows, columns, RANK), mask=live & (columns < RANK), other=0
        )
        product = product * row.to(product.dtype)
    return product
