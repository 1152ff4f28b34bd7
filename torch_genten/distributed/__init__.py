"""CP-ALS across the processes of `torch.distributed`. Every process makes the same calls."""

from .api import cp_als, load
from .processes import PeerLost

__all__ = ["PeerLost", "cp_als", "load"]
