"""Fixed facts about the machine. Nothing here may differ between two runs on it."""

import contextlib
import functools
import os
from pathlib import Path

CACHE_LINE = 64
_CGROUP = Path("/sys/fs/cgroup")


@functools.cache
def core_cache_bytes() -> int:
    """Returns the second-level cache of one core, or a common size if the system does not say."""
    try:
        for cache in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*"):
            if (cache / "level").read_text().strip() == "2":
                kilobytes = int((cache / "size").read_text().strip().removesuffix("K"))
                # A larger one is shared by a cluster of cores.
                return min(max(kilobytes, 256), 2048) << 10
    except (OSError, ValueError):
        pass
    return 1 << 20


@functools.cache
def memory_bytes() -> int:
    """Returns all the memory that this process could have, within a container's limit."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int((_CGROUP / name).read_text()))
    return total
