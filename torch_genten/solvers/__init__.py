"""The solvers, and the model that they return."""

from .als import cp_als
from .model import CPModel

__all__ = ["CPModel", "cp_als"]
