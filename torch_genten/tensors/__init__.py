"""Tensors as a solver sees them. Start reading at `base.py`.

A process's *own* rows are the rows of a factor that belong to it; a single process owns all. Its
*held* rows are the own rows that it keeps in memory, which may leave out those of empty slices.
"""

from .prepared import PreparedTensor, prepare_in_memory

__all__ = ["PreparedTensor", "prepare_in_memory"]
