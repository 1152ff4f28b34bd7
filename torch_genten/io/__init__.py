"""Reads tensors from files."""

from .loading import load

__all__ = ["load"]
