"""The `L2` penalty, for a solver that works on the user's tensor divided by a power of two."""

import math
from dataclasses import dataclass


@dataclass
class Ridge:
    """l2 · Σ ‖factor‖² for a model that is fitted to the user's tensor divided by 2**`exponent`.

    `free_modes` is the number of factors that are not fixed. The model's scale, including that
    power of two, is spread evenly over them.
    """

    l2: float
    free_modes: int
    exponent: int

    @property
    def scaled_l2(self) -> float:
        """The `l2` that gives the same minimum of a squared error on the divided tensor."""
        shift = self.exponent * (2 / self.free_modes - 2)
        if not (self.l2 and shift):
            return self.l2
        return 2.0 ** min(math.log2(self.l2) + shift, 1023)

    def value(self, free_squares: float, fixed_squares: float) -> float:
        """Returns the penalty at the user's scale, from the sums of the factors' squares."""
        # `stretch` is multiplied in four times, since its fourth power alone could overflow where
        # the whole product does not.
        stretch = 2.0 ** (self.exponent / self.free_modes / 2)
        return self.l2 * (free_squares * stretch * stretch * stretch * stretch + fixed_squares)
