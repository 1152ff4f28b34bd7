"""Fixed facts about the machine. Nothing here may differ between two runs on it."""

import contextlib
import ctypes
import functools
import itertools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

try:
    import resource
except ImportError:  # on Windows
    resource = None  # type: ignore[assignment]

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
                # Cap it at 2 MiB, since a larger cache is shared by a cluster of cores.
                return min(max(kilobytes, 256), 2048) << 10
    return 1 << 20


@functools.cache
def memory_bytes() -> int:
    """Returns all the memory that this process could have, within its cgroups and its `ulimit`."""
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
    if resource is None:
        return
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit


def _cgroup_limits() -> Iterator[int]:
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for folder in _cgroups(controller):
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / name).read_bytes())


def cpu_quota() -> int | None:
    """Returns how many cores' time a container may use, rounded up, or None if it has no limit."""
    quotas = []
    for controller, names in (
        ("", ["cpu.max"]),
        ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
    ):
        for folder in _cgroups(controller):
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
                text = b" ".join((folder / name).read_bytes() for name in names)
                allowed, period = map(int, text.split())
                quotas.append(allowed / period)
    return min((math.ceil(quota) for quota in quotas if quota > 0), default=None)


def _cgroups(controller: str) -> list[Path]:
    """Lists the folder of our cgroup and of each above it, as Slurm and systemd nest them.

    In the second version of cgroups, the one controller has an empty name.
    """
    own = PurePosixPath("/")
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = PurePosixPath(path)
    # A container may see its own group as the root.
    return [_CGROUP.joinpath(controller, *group.parts[1:]) for group in (own, *own.parents)]
