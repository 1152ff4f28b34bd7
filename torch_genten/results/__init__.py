"""The fitted models, and ways to look at them."""

from .fitted import Fitted, Record
from .model import CPModel
from .tucker import TuckerModel

__all__ = ["CPModel", "Fitted", "Record", "TuckerModel"]
