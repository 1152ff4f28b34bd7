"""From tables with labelled rows to sparse tensors."""

from .api import from_table
from .request import Request
from .sources import column_names
from .tensors import read_table

__all__ = ["Request", "column_names", "from_table", "read_table"]
