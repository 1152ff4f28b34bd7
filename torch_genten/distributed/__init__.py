"""CP-ALS across the processes of `torch.distributed`. Every process makes the same calls."""

from .api import cp_als, load

__all__ = ["cp_als", "load"]
