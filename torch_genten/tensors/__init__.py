"""Tensors as a solver sees them."""

from .prepared import PreparedTensor, prepare

__all__ = ["PreparedTensor", "prepare"]
