"""How far to extrapolate each update, and when a run that does so has converged.

Every update goes past its solution by a share β of its step, which is called the *overshoot*. With
β below 1 that cannot raise the loss, so no sweep is ever undone. β grows while progress is slow,
and restarts lower when it has gone too far. This follows Ang, Cohen, Gillis and Hien's heuristic
extrapolation with restarts.
"""

from dataclasses import dataclass

# The constants here were chosen on CoDEx-M, ICEWS14, amino acid fluorescence, COVID-19 serology and
# planted models. Most settings near them took within a fifth as many sweeps.

# The value of β when extrapolation begins.
_FIRST = 0.8
# The largest value that β may reach.
_MOST = 0.9
# While progress is slow, the distance of β from 1 is divided by this after each sweep.
_GROWTH = 1.15
# When β has gone too far, it is divided by this.
_RESTART = 1.3
# An overshoot dies away by β² in each sweep. If the gains fall faster than β to this power, they
# come from undoing the overshoot, and so β is too large.
_OVERSHOT_POWER = 1.8
# This many sweeps at the start are not extrapolated, since they decide which local minimum the run
# reaches. Overshooting in them cost ICEWS14 half a percent of its fit.
_PLAIN_SWEEPS = 3
# Extrapolation does not begin while plain ALS converges fast, that is, while each sweep's gain is
# below this share of the one before.
_FAST_DECAY = 0.25
# An overshoot takes this many sweeps to gather speed, and until then its gains are not judged.
_SWEEPS_OF_GRACE = 2
# A run whose gains grow by this factor is leaving a plateau, and goes on however small they are.
_ESCAPE = 1.3
# An extrapolated run ends only after this many sweeps in a row have gained too little. A single
# small gain may merely be the effect of a restart of β.
_QUIET_SWEEPS = 2
# The plain sweep that ends a run also undoes the overshoot. So it may gain this many times the
# usual limit and still count as converged.
_FINISHING_ALLOWANCE = 4


@dataclass
class Extrapolation:
    """The state of the adaptive overshoot. Checkpoints store each field by its name.

    Attributes:
        share: β, which is 0 until plain ALS has become slow.
        overshot_sweeps: the number of sweeps that have been extrapolated.
        last_gain: the last sweep's fall in the loss, as plain updates would have had it.
        quiet_sweeps: the number of sweeps in a row that changed the fit too little to go on.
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
        """The value of β for the next sweep, which is 0 if that sweep is a plain one."""
        return 0.0 if self.finishing else self.share

    def least_change(self, fit: float, tol: float, *, thorough: bool) -> float:
        """Returns the change in the fit at or below which the next sweep counts as converged.

        For a plain sweep the limit is `tol` times the fit. In a `thorough` run it is `tol` times
        the relative error, 1 − fit, if that is less. Where progress is slow, an extrapolated sweep
        does the work of (1 + β) / (1 − β) plain ones, so its limit is higher.
        """
        worth = (1 + self.share) / (1 - self.share)
        worth *= _FINISHING_ALLOWANCE if self.finishing else 1
        if self.overshot_sweeps < _SWEEPS_OF_GRACE:
            worth = 1
        # Near a fit of 1, a small change can be a large part of the error that is left.
        least = worth * min(fit, 1 - fit)
        return tol * (least if thorough and fit > 0.5 else max(abs(fit), least))

    def observe(self, iteration: int, gain: float, quiet: bool) -> bool:
        """Adapts β to a sweep that lowered the loss by `gain`, and says whether the run is over.

        `quiet` says whether that sweep changed the fit by no more than `least_change`.
        """
        if self.finishing:
            # If this plain sweep still gained, the run goes on with a smaller overshoot.
            self.share /= _RESTART
            self.quiet_sweeps = 0
            return quiet
        before = self.last_gain
        self.last_gain = max(gain, 0.0) / (1 - self.share**2)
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
