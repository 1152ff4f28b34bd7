"""Files and tables."""

from .loading import load
from .preparing import prepare
from .saving import save
from .tables import from_table

__all__ = ["from_table", "load", "prepare", "save"]
