"""Imports an optional dependency when it is first needed."""

import importlib
from typing import Any


def require(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        package = "scikit-learn" if package == "sklearn" else package
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error
