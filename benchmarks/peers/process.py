"""Runs a program on a given number of threads, and measures its peak memory."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

# A child's peak counts the process that it was forked from, so a small one stands in between.
_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print("\\n", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status != 0)
"""


class ProgramFailed(RuntimeError):
    pass


def run_program(command: Sequence[object], threads: int) -> tuple[str, int]:
    """Returns the standard output and the peak resident bytes."""
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OMP_PROC_BIND": "spread"}
    result = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)],
        cwd=Path(__file__).parents[2],
        env=environment,
        capture_output=True,
        text=True,
    )
    if result.returncode:
        raise ProgramFailed(result.stderr.strip()[-2000:])
    output, _, kilobytes = result.stdout.rstrip().rpartition("\n")
    return output, int(kilobytes) * 1024
