"""CP models across the processes of `torch.distributed`. Every process makes the same calls."""

from .api import cp_als, cp_complete, from_table, gcp, load
from .fitting import ModelPart
from .processes import PeerLost

__all__ = ["ModelPart", "PeerLost", "cp_als", "cp_complete", "from_table", "gcp", "load"]
