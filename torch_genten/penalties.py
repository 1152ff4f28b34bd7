"""Penalties and constraints on a factor, for the solvers' option `penalties={mode: ...}`.

`L1` makes a factor sparse, and `Smooth` ties its neighbouring rows together. `Simplex` makes each
column a distribution, and `Unimodal` gives it a single peak. Subclass `Penalty` to write your own.
"""

from .objective.penalties import L1, Penalty, Simplex, Smooth, Unimodal

__all__ = ["L1", "Penalty", "Simplex", "Smooth", "Unimodal"]
