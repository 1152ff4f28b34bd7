"""Sparse CP tensor decomposition for PyTorch.

Importing the package registers `torch.ops.genten.mttkrp` and `torch.ops.genten.cp_values`. Those
two operators and the names in `__all__` are public; the other subpackages are not.
"""

import _torch_genten_startup.tensorly_hook  # noqa: F401 - for installs whose .pth file never ran

from . import analysis as _analysis  # noqa: F401 - it gives the models their methods
from . import distributed, nn, penalties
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
    "tucker",
    "update",
]
