"""The `torch-genten` command."""

from .main import main

__all__ = ["main"]
