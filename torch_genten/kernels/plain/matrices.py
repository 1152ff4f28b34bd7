"""Passes over all values or a whole factor, at the start and at the end of a run."""

import torch
from torch import Tensor

from ...support.arithmetic import largest_magnitude
from ..precision import squared_norm, widest_dtype

# The number of random entries that are drawn at once, which bounds the float64 temporary.
_CHUNK_ENTRIES = 1 << 20


class MatrixKernels:
    """The kernels that draw, measure and copy factors, and measure a tensor's values."""

    def measure_values(self, values: Tensor) -> tuple[float, float]:
        """Returns a vector's largest magnitude and its sum of squares. A NaN makes both NaN."""
        return largest_magnitude(values), float(squared_norm(values))

    def draw_uniform(self, seed: int, centre: float, out: Tensor) -> None:
        """Fills a vector with the float64 numbers of `torch.rand` on a CPU, less `centre`."""
        generator = torch.Generator().manual_seed(seed)
        for part in out.split(_CHUNK_ENTRIES):
            draw = torch.rand(len(part), dtype=torch.float64, generator=generator, device="cpu")
            # Cast before moving, since the device may lack float64.
            part.copy_(draw.sub_(centre).to(out.dtype))

    def gram(self, matrix: Tensor) -> Tensor:
        """Returns `matrix.T @ matrix` in the widest dtype, as precise as the matrix at least."""
        wide = matrix.to(widest_dtype(matrix.device))
        return wide.T @ wide

    def copy_columns(
        self, source: Tensor, columns: Tensor, divisors: Tensor, rows: Tensor | None, out: Tensor
    ) -> None:
        """Sets out[rows[i], r] = source[i, columns[r]] / divisors[r], and any other row to zero."""
        if rows is None:
            torch.gather(source, 1, columns.expand(source.shape), out=out).div_(divisors)
        else:
            out.zero_().index_copy_(0, rows, source[:, columns].div_(divisors))
