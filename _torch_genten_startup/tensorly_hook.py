"""Makes the name `torch_genten` known to TensorLy, which has no plug-in mechanism.

torch_genten.pth installs a stub that imports this module when TensorLy is about to be imported.
"""

import os
import sys
from importlib.machinery import ModuleSpec
from typing import Any

_NAME = "torch_genten"
_VARIABLE = "TENSORLY_BACKEND"


def _announce(tensorly: Any) -> None:
    names = getattr(getattr(tensorly, "backend", None), "available_backend_names", None)
    if isinstance(names, list) and _NAME not in names:
        names.append(_NAME)


def _import_tensorly(execute: Any, module: Any) -> None:
    chosen = os.environ.get(_VARIABLE) == _NAME
    # TensorLy reads the variable during its import, before it knows our backend's name. It starts
    # on its pytorch backend instead, which also gives it torch's dtypes.
    if chosen:
        os.environ[_VARIABLE] = "pytorch"
    try:
        execute(module)
    finally:
        if chosen:
            os.environ[_VARIABLE] = _NAME
    _announce(module)
    if chosen:
        module.set_backend(_NAME)


class _Finder:
    """Follows TensorLy's import, and supplies the module in which it looks for our backend."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name == f"tensorly.backend.{_NAME}_backend":
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        if name != "tensorly":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (f.find_spec(name, path, target) for f in later if hasattr(f, "find_spec"))
        spec: Any = next(filter(None, specs), None)
        # A loader that has a path serves only this one module, so it is safe to patch.
        if spec is not None and hasattr(spec.loader, "path"):
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda module: _import_tensorly(execute, module)
        return spec

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        __import__("torch_genten.tensorly_backend")


FINDER = _Finder()
sys.meta_path[:] = [
    FINDER,
    *(f for f in sys.meta_path if getattr(f, "__name__", "") != "TorchGentenHook"),
]
_announce(sys.modules.get("tensorly"))
