"""The steps of `compress`, and the ways to open what it made. Start reading at `api.py`."""

from .api import compress

__all__ = ["compress"]
