"""A factor and an MTTKRP in the scaled form in which the kernels for ALS take them.

Normalising a factor would take an extra pass over it. So its columns keep whatever lengths they
have, and vectors of length `rank` record the scaling. Those vectors are in the device's widest
dtype.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.arithmetic import as_divisor
from ..support.process_group import ProcessGroup


class Mttkrp(NamedTuple):
    """The MTTKRP with factors of unit columns is `matrix / lengths`. A length of 0 counts as 1."""

    matrix: Tensor
    lengths: Tensor


def split_gram(gram: Tensor, norms: Tensor) -> None:
    """Turns one Gram matrix, or a stack of them, into cosines, and fills `norms`."""
    diagonal = gram.diagonal(0, -2, -1)
    divisors = as_divisor(torch.sqrt(diagonal, out=norms))
    gram.div_(divisors.unsqueeze(-2)).div_(divisors.unsqueeze(-1))
    diagonal.fill_(1)


@dataclass
class ScaledFactor:
    """Stands for the factor `matrix * weights / norms`, beside others with unit columns.

    Attributes:
        matrix: (rows, rank), the rows that this process holds.
        norms: (rank,), the lengths of the columns of `matrix`, over all processes.
        cosines: (rank, rank), between the columns. A zero column is orthogonal to all others.
        weights: (rank,), the model's. All its factors share this tensor.
        least_weight: a new column is stored divided by its old weight, or by this if it is larger.
        square_limit: a column is safe from overflow if its squared length is between the
            reciprocal of this and this.
        group: the processes that share the rows.
    """

    matrix: Tensor
    norms: Tensor
    cosines: Tensor
    weights: Tensor
    least_weight: float
    square_limit: float
    group: ProcessGroup

    def measure(self, gram: Tensor | None = None) -> None:
        """Sets `norms` and `cosines` from `matrix`, or from its Gram matrix if that is known."""
        if gram is None:
            wide = self.matrix.to(self.norms.dtype)
            gram = wide.T @ wide
        split_gram(self.group.sum(self.cosines.copy_(gram)), self.norms)

    def rescale(self) -> Tensor:
        """Divides each column by its largest magnitude, measures, and returns the old lengths."""
        matrix = self.matrix
        # A process may hold no rows at all.
        peaks = torch.maximum(matrix.amax(0), -matrix.amin(0)) if len(matrix) else matrix.sum(0)
        matrix.div_(as_divisor(self.group.max(peaks)))
        # Zero the negligible entries. They would otherwise keep shrinking into subnormal numbers,
        # which are slow to multiply.
        limits = torch.finfo(matrix.dtype)
        least = min(limits.eps**2, limits.tiny**0.25)
        if matrix.is_contiguous():
            torch.hardshrink(matrix, least, out=matrix)
        else:
            matrix.copy_(torch.hardshrink(matrix, least))
        self.measure()
        return self.norms * peaks

    def take(self, rows: Tensor, gram: Tensor) -> Tensor:
        """Stores these rows with unit columns, and returns the lengths that they had."""
        lengths = gram.diagonal().sqrt()
        multiples = torch.where(lengths > torch.finfo(rows.dtype).tiny ** 0.5, 1 / lengths, 0)
        torch.mul(rows, multiples.to(rows.dtype), out=self.matrix)
        self.measure(gram * multiples * multiples[:, None])
        return lengths * self.norms

    def flip(self, signs: Tensor) -> None:
        """Multiplies each column by 1 or −1."""
        self.matrix.mul_(signs)
        self.cosines.mul_(signs).mul_(signs[:, None])

    def overlaps(self, mttkrp: Mttkrp) -> Tensor:
        """Returns the inner product of the tensor with each component at unit weight."""
        products = self.group.sum((self.matrix * mttkrp.matrix).sum(0).to(self.norms.dtype))
        return products / as_divisor(self.norms) / as_divisor(mttkrp.lengths)
