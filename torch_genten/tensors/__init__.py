"""Tensors as a solver sees them."""

from .prepared import PreparedTensor, prepare_in_memory

__all__ = ["PreparedTensor", "prepare_in_memory"]
