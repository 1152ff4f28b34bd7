"""From tables with labelled rows to sparse tensors."""

from .api import from_table, read_table
from .request import Request
from .sources import column_names

__all__ = ["Request", "column_names", "from_table", "read_table"]
