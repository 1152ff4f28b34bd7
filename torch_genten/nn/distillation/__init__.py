"""Trains a compressed model to give the original's outputs."""

from .api import distill

__all__ = ["distill"]
