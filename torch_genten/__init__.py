"""Sparse CP tensor decomposition for PyTorch.

Importing the package registers `torch.ops.genten.mttkrp` and `torch.ops.genten.cp_values`. Those
two operators and the names in `__all__` are public; the other subpackages are not.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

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

__version__ = "0.3.0"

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


def __getattr__(name: str) -> _ModuleType:
    """Imports `torch_genten.sklearn` on first use, since scikit-learn is optional and slow."""
    if name == "sklearn":
        return _import_module(f"{__name__}.sklearn")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
