"""Sparse CP tensor decomposition for PyTorch.

Importing the package registers `torch.ops.genten.mttkrp` and `torch.ops.genten.cp_values`. Those
two operators and the names in `__all__` are public; the other subpackages are not.
"""

from . import nn
from .io import load
from .solvers import CPModel, cp_als
from .tensors import PreparedTensor, prepare

__version__ = "0.1.0"

__all__ = ["CPModel", "PreparedTensor", "cp_als", "load", "nn", "prepare"]
