"""The learned prior that a model keeps, so that `fold_in` can shrink new rows like old ones."""

from typing import NamedTuple

from torch import Tensor


class RowPrior(NamedTuple):
    """Three (order, rank) matrices, at the scale of the model's factors. Files store this form.

    Attributes:
        centres: the row towards which each mode's rows are shrunk.
        firmness: a row b adds Σ (firmness · (b − centre))² to the sum of squared errors.
        spreads: the variance of the factors' entries, averaged over the tensor's entries.
    """

    centres: Tensor
    firmness: Tensor
    spreads: Tensor
