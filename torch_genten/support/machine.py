"""Fixed facts about the machine. Nothing here may differ between two runs on it."""

import contextlib
import ctypes
import functools
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

CACHE_LINE = 64
_CGROUP, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def core_cache_bytes() -> int:
    """Returns the second-level cache of one core, or a common size if the system does not say."""
    with contextlib.suppress(OSError, ValueError):
        for number in itertools.count():  # until there is no such cache
            cache = Path(f"/sys/devices/system/cpu/cpu0/cache/index{number}")
            if int((cache / "level").read_bytes()) == 2:
                kilobytes = int((cache / "size").read_bytes().strip().removesuffix(b"K"))
                # A larger one is shared by a cluster of cores.
                return min(max(kilobytes, 256), 2048) << 10
    return 1 << 20


@functools.cache
def memory_bytes() -> int:
    """Returns all the memory that this process could have, within its cgroups' and its own limits."""
    return min([_physical_bytes(), *_cgroup_limits(), *_process_limits()])


def _physical_bytes() -> int:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    if hasattr(ctypes, "windll"):
        # A MEMORYSTATUSEX. Its first word has its own size, and its second the physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            return int(status[1])
    return sys.maxsize


def _process_limits() -> Iterator[int]:
    """Yields what `ulimit -v` and `ulimit -d` allow."""
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit


def _cgroup_limits() -> Iterator[int]:
    """Yields the limit of our cgroup and of each above it, as Slurm and systemd nest them."""
    groups = {"": PurePosixPath("/"), "memory": PurePosixPath("/")}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    # The second version has no controllers' names. A container may see its own group as the root.
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for group in (groups[controller], *groups[controller].parents):
            with contextlib.suppress(OSError, ValueError):
                yield int(_CGROUP.joinpath(controller, *group.parts[1:], name).read_bytes())
