"""What a model keeps of its learned prior, so that `fold_in` can treat new rows as the old."""

from typing import NamedTuple

from torch import Tensor


class RowPrior(NamedTuple):
    """Three (order, rank) matrices, for the factors as the model has them. Files store them so.

    Attributes:
        centres: the row towards which each mode's rows are shrunk.
        firmness: a row b adds Σ (firmness · (b − centre))² to the sum of squared errors.
        spreads: the variance of the factors' entries, averaged over the tensor's entries.
    """

    centres: Tensor
    firmness: Tensor
    spreads: Tensor
