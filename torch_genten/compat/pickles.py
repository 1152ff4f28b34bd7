"""Keeps resolving the modules in which earlier releases defined public names.

A pickle refers to a function or a class by its module. The classes of stored objects have never
moved, but a pickle may also hold a function, as in `functools.partial(cp_als, rank=8)`.
"""

import sys

# For each public package, the former modules of names that it exports.
_FORMER_MODULES = {
    "torch_genten.nn": ("folders", "loading"),
}


def register_former_modules() -> None:
    """Lets each former module that is gone stand for the package which exports its names."""
    for package, modules in _FORMER_MODULES.items():
        for module in modules:
            sys.modules.setdefault(f"{package}.{module}", sys.modules[package])
