"""The steps before and after `sparse_mttkrp`, as the search for a start grows its candidates.

Their operands are small, and always on the CPU.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.arithmetic import as_divisor
from .search import SearchKernels, SparseFactor


class Renewal(NamedTuple):
    """Which columns of a sparse factor are replaced, and how.

    Attributes:
        columns: (n,), their numbers.
        twins: (n,), for each, another column that gets a copy of it, or −1.
        least_square: a column loses the entries whose squares are at most this share of their mean.
        nonnegative: whether it loses its negative entries, which then count as zeros.
    """

    columns: Tensor
    twins: Tensor
    least_square: float
    nonnegative: bool


def _column_sums(factor: SparseFactor, terms: Tensor, width: int) -> Tensor:
    return factor.columns.bincount(terms.double(), minlength=width).double()


class GrowthKernels(SearchKernels):
    """The kernels that predict the cost of a step of growth, and that finish one."""

    def count_terms(
        self,
        cells: Tensor,
        shape: Sequence[int],
        factors: Sequence[SparseFactor],
        mode: int,
        width: int,
    ) -> Tensor:
        """Counts for each column the int64 `cells` that would add to it in `sparse_mttkrp`."""
        ones = [factor._replace(values=torch.ones_like(factor.values)) for factor in factors]
        values = ones[0].values.new_ones(cells.shape[1])
        everything = cells.new_ones(width, dtype=torch.bool)
        met = self.sparse_mttkrp(cells, values, shape, ones, mode, everything)
        return _column_sums(met, met.values, width).long()

    def renew_columns(
        self, old: SparseFactor, product: SparseFactor, renewal: Renewal, lengths: Tensor
    ) -> SparseFactor:
        """Replaces columns of `old` by the large entries of those of `product`, at unit length.

        `product` has no other columns. The lengths by which they were divided go to `lengths`.
        """
        width = len(lengths)
        values = product.values.clamp(min=0) if renewal.nonnegative else product.values
        squares = values.square()
        sizes = as_divisor(product.columns.bincount(minlength=width))
        least = renewal.least_square * _column_sums(product, squares, width) / sizes
        new = product.where(squares > least.to(squares.dtype)[product.columns])
        twins = torch.full_like(sizes, -1).index_copy_(0, renewal.columns, renewal.twins)
        copies = new._replace(columns=twins[new.columns])
        new = SparseFactor.joined([new, copies.where(copies.columns >= 0)])

        renewed = torch.cat([renewal.columns, renewal.twins[renewal.twins >= 0]])
        lengths[renewed] = _column_sums(new, new.values.square(), width)[renewed].sqrt().to(lengths)
        new = new._replace(values=new.values / lengths[new.columns])
        return SparseFactor.joined([old.where(~torch.isin(old.columns, renewed)), new])
