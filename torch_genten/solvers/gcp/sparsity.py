"""`L1`, for the solvers that follow gradients.

Within an iteration each entry keeps its sign, and the solver moves the square root of its
magnitude. The penalty is a smooth function of that root, and an entry that belongs at zero falls
towards it quickly. Between iterations such entries are set to zero, and each may then leave zero
with either sign.
"""

import torch
from torch import Tensor

from ...support.arithmetic import as_divisor

# An entry counts as zero below this share of its column's root mean square.
_NEGLIGIBLE = 1e-4
# A zero begins an iteration at this share of the negligible size.
_START = 0.01
# A zero that the gradient pulls outwards begins higher. From `_START`, a weak pull would not carry
# it past the negligible size within an iteration, and it would be set back to zero for ever.
_START_IF_PULLED_OUT = 0.1


def _negligible_sizes(factor: Tensor, by_row_too: bool) -> Tensor:
    typical = factor.square().mean(0).sqrt()
    if not by_row_too:
        return _NEGLIGIBLE * typical
    peaks = (factor / as_divisor(typical)).amax(1, keepdim=True)
    return _NEGLIGIBLE * typical * peaks.clamp(max=1)


def free_the_zeros(factor: Tensor, gradient: Tensor, nonnegative: bool) -> Tensor:
    """Moves each zero a little downhill, since a root of 0 has no gradient. Returns the signs."""
    signs = torch.ones_like(factor)
    if not nonnegative:
        signs.masked_fill_(torch.where(factor == 0, gradient > 0, factor < 0), -1)
    is_pulled_out = gradient * signs < 0
    shares = torch.where(is_pulled_out, _START_IF_PULLED_OUT, _START)
    first_sizes = _negligible_sizes(factor, False) * shares
    factor.copy_(torch.where(factor == 0, signs * first_sizes, factor))
    return signs


def zero_the_negligible(factor: Tensor, loss_takes_logarithm: bool) -> None:
    """Sets the entries that are nearly zero to zero, in place.

    If the loss takes the model's logarithm, a row of zeros could make it infinite. A row that is
    small as a whole then keeps its largest entries.
    """
    factor.masked_fill_(factor.abs() < _negligible_sizes(factor, loss_takes_logarithm), 0)
