"""The line search for a factor that several modes share, in which the loss is not quadratic."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ...kernels.precision import wide_sum
from ...tensors.entries import padded_copy
from ..cp.observations import Observations
from ..cp.ties import relative_signs

# The line search tries at most this many step lengths, and then leaves the factor as it was.
_TRIES = 8
# A step is accepted if it gains at least this share of what its slope predicts. On a parabola, the
# best step gains half of that.
_GOOD_GAIN = 0.3


class TiedStep:
    """Moves the tied factors towards `rows`, which the caller first improves in place.

    `remainder`, `ridge` and `pull` are the values that `RowEquations.descend` has before its first
    step, for the mean of the tied modes' equations.
    """

    def __init__(
        self,
        data: Observations,
        factors: Sequence[Tensor],
        remainder: Tensor,
        ridge: Tensor,
        pull: Tensor,
    ) -> None:
        first, *_ = tied = data.objective.tied
        self._factors = [
            (factors[mode], relative_signs(factors[first], factors[mode])) for mode in tied
        ]
        self._old = factors[first].clone()
        self._downhill = remainder + pull - ridge * self._old
        self._ridge = ridge
        self._pull = pull
        self.rows = padded_copy(self._old)

    def take(self, squared_error: Callable[[], float]) -> None:
        """Shortens the step until it lowers the loss enough, and writes it to the tied factors.

        `squared_error` must return the error of the factors as they are when it is called.
        """

        def loss_at(share: float) -> float:
            rows = self._old.lerp(self.rows, share)
            for factor, signs in self._factors:
                factor.copy_(rows * signs)
            penalty = wide_sum((self._ridge * rows - 2 * self._pull) * rows)
            return squared_error() / len(self._factors) + float(penalty)

        before = loss_at(0.0)
        promised = 2 * float(wide_sum((self.rows - self._old) * self._downhill))
        share = 1.0
        for _ in range(_TRIES if promised > 0 else 0):
            gained = (before - loss_at(share)) / (share * promised)
            if gained >= _GOOD_GAIN:
                return
            # Go to the minimum of the parabola that has the first slope and the loss just found.
            share *= max(0.1, 0.5 / (1 - gained))
        loss_at(0.0)
