"""Sparse CP tensor decomposition for PyTorch.

Importing the package registers `torch.ops.genten.mttkrp` and `torch.ops.genten.cp_values`. Those
two operators and the names in `__all__` are public; the other subpackages are not.
"""

import _torch_genten_startup.tensorly_hook  # noqa: F401 - for installs whose .pth file never ran

from . import distributed, nn, penalties
from .analysis.intervals import bootstrap
from .analysis.ranks import select_rank
from .compat.pickles import register_former_modules as _register_former_modules
from .io import from_table, load, prepare, save
from .results import CPModel, Record, TuckerModel
from .results.new_slices import NewSlices
from .solvers.api import cp_als, cp_complete, gcp
from .solvers.cp.degeneracy import DoubtfulModel
from .solvers.driver.interrupts import Interrupted
from .solvers.fold_in.api import fold_in
from .solvers.online.api import update
from .solvers.tucker.api import tucker
from .tensors import PreparedTensor

_register_former_modules()

__version__ = "0.1.0"

__all__ = [
    "CPModel",
    "DoubtfulModel",
    "Interrupted",
    "NewSlices",
    "PreparedTensor",
    "Record",
    "TuckerModel",
    "bootstrap",
    "cp_als",
    "cp_complete",
    "distributed",
    "fold_in",
    "from_table",
    "gcp",
    "load",
    "nn",
    "penalties",
    "prepare",
    "save",
    "select_rank",
    "tucker",
    "update",
]
