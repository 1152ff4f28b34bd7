"""How far to extrapolate each update, and when a run that does so has converged.

Every update goes past its solution by a share β of its step. Below 1 that cannot raise the loss,
so no sweep is ever undone. The share grows while progress is slow, and restarts lower when it has
gone too far, after Ang, Cohen, Gillis and Hien's heuristic extrapolation with restarts.
"""

from dataclasses import dataclass

# These were chosen on CoDEx-M, ICEWS14, amino acid fluorescence, COVID-19 serology and planted
# models. Most settings near them took within a fifth as many sweeps.
_FIRST, _MOST = 0.8, 0.9
_GROWTH, _RESTART = 1.15, 1.3
# An overshoot dies away by β² in each sweep. Gains that fall nearly that fast are its doing.
_OVERSHOT_POWER = 1.8
# The first sweeps choose the minimum. Overshooting in them cost ICEWS14 half a percent of its fit.
_PLAIN_SWEEPS = 3
# Plain ALS goes on for as long as each sweep's gain is below this share of the one before.
_FAST_DECAY = 0.25
# An overshoot takes this many sweeps to gather speed, before which its gains say little.
_SWEEPS_OF_GRACE = 2
# Gains that grow by this factor lead off a plateau, however small they still are.
_ESCAPE = 1.3
# One small gain may be that of a restart.
_QUIET_SWEEPS = 2
# The plain sweep at the end also takes out the overshoot, which is worth a few sweeps' gains.
_FINISHING_ALLOWANCE = 4


@dataclass
class Pace:
    """The state of that rule. Checkpoints store each field by its name.

    Attributes:
        share: β, which is 0 until plain ALS has become slow.
        overshot_sweeps: how many have been made since then.
        last_gain: that of the sweep before, as plain updates would have had it.
        quiet_sweeps: how many in a row have changed the fit too little to go on.
    """

    share: float = 0.0
    overshot_sweeps: float = 0
    last_gain: float = 0.0
    quiet_sweeps: float = 0

    @property
    def finishing(self) -> bool:
        """Whether the next sweep is a plain one, with which the run may end."""
        return self.quiet_sweeps >= (_QUIET_SWEEPS if self.share else 1)

    @property
    def overshoot(self) -> float:
        """The share for the next sweep."""
        return 0.0 if self.finishing else self.share

    def least_change(self, fit: float, tol: float) -> float:
        """Returns the change of the fit that the next sweep must exceed not to be quiet.

        A plain sweep must exceed `tol` times the fit. Where progress is slow, an extrapolated one
        does the work of (1 + β) / (1 − β) of those.
        """
        worth = (
            (1 + self.share) / (1 - self.share) * (_FINISHING_ALLOWANCE if self.finishing else 1)
        )
        if self.overshot_sweeps < _SWEEPS_OF_GRACE:
            worth = 1
        # Near a fit of 1, a small change can be a large part of the error that is left.
        return tol * max(abs(fit), worth * min(fit, 1 - fit))

    def observe(self, iteration: int, gain: float, quiet: bool) -> bool:
        """Adapts to a sweep that lowered the loss by `gain`, and says whether the run is over."""
        if self.finishing:
            # If this was not quiet, the overshoot had been hiding the way on.
            self.share /= _RESTART
            self.quiet_sweeps = 0
            return quiet
        before, self.last_gain = self.last_gain, max(gain, 0.0) / (1 - self.share**2)
        growing = self.share > 0 and self.last_gain > _ESCAPE * before
        self.quiet_sweeps = self.quiet_sweeps + 1 if quiet and not growing else 0
        if self.finishing:
            return False
        if self.share:
            self.overshot_sweeps += 1
            self._adapt(before)
        elif iteration >= _PLAIN_SWEEPS and self.last_gain > _FAST_DECAY * before:
            self.share = _FIRST
        return False

    def _adapt(self, gain_before: float) -> None:
        if self.overshot_sweeps <= _SWEEPS_OF_GRACE:
            return
        if self.last_gain > gain_before * self.share**_OVERSHOT_POWER:
            self.share = min(1 - (1 - self.share) / _GROWTH, _MOST)
        else:
            self.share /= _RESTART
