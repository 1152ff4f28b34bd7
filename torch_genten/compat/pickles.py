"""Keeps resolving the modules in which earlier releases defined public names.

A pickle refers to a function or a class by its module. The classes of stored objects have never
moved, but a pickle may also hold a function, as in `functools.partial(cp_als, rank=8)`.
"""

import sys

from ..io import prepare
from ..tensors import prepared

_FORMER_MODULES = """
    nn.folders nn.loading solvers.als.api solvers.generalized solvers.new_data solvers.new_data.api
    solvers.entrywise solvers.entrywise.completion solvers.entrywise.completion.api
    solvers.orthogonal solvers.orthogonal.api solvers.streams solvers.streams.api
"""


def register_former_modules() -> None:
    """Lets each former module stand for the public package that exports its names."""
    for module in _FORMER_MODULES.split():
        package = "torch_genten.nn" if module.startswith("nn.") else "torch_genten"
        sys.modules.setdefault(f"torch_genten.{module}", sys.modules[package])
    # This module still exists, for the sake of the class that it defines.
    vars(prepared).setdefault("prepare", prepare)
