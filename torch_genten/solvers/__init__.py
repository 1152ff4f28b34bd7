"""The solvers. They share their starts, their outer loop and their checkpoints."""

from .als.api import cp_als
from .entrywise.completion.api import cp_complete
from .generalized import gcp
from .new_data.api import fold_in
from .orthogonal.api import tucker
from .streams.api import update

__all__ = ["cp_als", "cp_complete", "fold_in", "gcp", "tucker", "update"]
