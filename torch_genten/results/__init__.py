"""The fitted model, and ways to look at it."""

from .model import CPModel, Record

__all__ = ["CPModel", "Record"]
