"""How much of a tensor on disk is held in memory at once."""

import re
from typing import Any, NamedTuple

from ...support.machine import memory_bytes

# What torch and this package take before they hold any data.
_IMPORT_BYTES = 300 << 20
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {f"{unit}i": 1024**power for power, unit in enumerate("kmgt", 1)}
_SIZE = re.compile(r"(?i)\s*(\d+\.?\d*|\.\d+)\s*((?:[kmgt]i?)?)b?\s*")
_LEAST_ENTRIES = 64
# Larger runs and parts gain little, but a part has about this many entries for each row of the
# factors if it can, since the search for a start goes through those once for each part.
_MOST_RUN_ENTRIES, _USUAL_PART_ENTRIES, _ENTRIES_FOR_A_ROW = 1 << 24, 1 << 22, 2
_MOST_BATCH_ENTRIES = 1 << 20
# A smaller budget is sure to be a size whose unit was forgotten.
_LEAST_BYTES = 10_000


def parse_size(name: str, size: Any) -> int:
    """Takes a number of bytes, or text such as "1.5GB" or "512MiB"."""
    if isinstance(size, bool) or not (isinstance(size, str | float) or hasattr(size, "__index__")):
        raise TypeError(
            f"{name} must be a number of bytes or text such as '4GB', but it is {size!r}"
        )
    found = _SIZE.fullmatch(f"{size:f}" if isinstance(size, float) else str(size))
    if not found:
        raise ValueError(f"{name} is {size!r}; use a size such as 4GB, 500MB or 2GiB")
    count = int(float(found[1]) * _UNITS[found[2].lower()])
    if count < _LEAST_BYTES:
        raise ValueError(
            f"{name} is {size!r}, which is only {count:,} bytes; add a unit, as in 4GB"
        )
    return count


class Budget(NamedTuple):
    """The bytes that a job may take. A tensor on disk uses half, and leaves half to factors."""

    size: int

    @classmethod
    def of(cls, size: int | None, sharers: int = 1) -> "Budget":
        """Takes what the user allows, but no more than each of so many processes can have."""
        share = memory_bytes() // sharers
        available = max(share - _IMPORT_BYTES, share // 4)
        return cls(min(size or available, available))

    def entries_in_memory(self, order: int) -> int:
        """Counts the nonzeros that can be read, laid out and fitted without the disk."""
        return self.size // (20 * order + 30)

    def entries_at_once(self, order: int) -> int:
        """Counts the nonzeros that can be sorted and merged in half of the budget."""
        return max(self.size // 2 // (12 * order + 40), _LEAST_ENTRIES)

    def working_set_entries(self, order: int, value_bytes: int) -> int:
        """Counts the nonzeros that can be laid out in half of the budget. That takes 3 copies."""
        return self.size // 2 // (3 * (4 * order + value_bytes))

    @property
    def batch_entries(self) -> int:
        """How many entries a reader takes from a file at once."""
        return min(max(self.size // 1000, _LEAST_ENTRIES), _MOST_BATCH_ENTRIES)

    def run_entries(self, order: int) -> int:
        return min(self.entries_at_once(order), _MOST_RUN_ENTRIES)

    def part_entries(self, order: int, rows: int) -> int:
        """A fit holds several parts at once, and its working set beside them."""
        wanted = max(_USUAL_PART_ENTRIES, _ENTRIES_FOR_A_ROW * rows)
        return min(self.entries_at_once(order) // 2, wanted, _MOST_RUN_ENTRIES)
