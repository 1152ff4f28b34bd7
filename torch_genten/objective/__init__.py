"""What a fit minimises: the loss, the penalties, and the record of both."""

from .objective import Objective

__all__ = ["Objective"]
