"""Penalties and constraints on a factor, for the solvers' `penalties={mode: ...}`.

docs/guides/penalties.md says which suits which data.
"""

from .objective.penalties import L1, Penalty, Simplex, Smooth, Unimodal

__all__ = ["L1", "Penalty", "Simplex", "Smooth", "Unimodal"]
