"""From tables with labelled rows to sparse tensors."""

from .api import from_table, read_table
from .request import Request

__all__ = ["Request", "from_table", "read_table"]
