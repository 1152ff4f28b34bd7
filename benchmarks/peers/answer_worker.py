"""One call of a solver, as the first thing that a new process does. Prints a report as JSON."""

import json
import re
import sys
import time
from pathlib import Path

import torch

import torch_genten as genten


def _peak_bytes() -> int:
    """Returns the most memory that the process has held, or 0 if the system does not say."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text() if status.exists() else "")
    return 1024 * int(found[1]) if found else 0


def main() -> None:
    path, device, solver, options = sys.argv[1:]
    x = torch.load(path, map_location=device)
    before = _peak_bytes()
    started = time.perf_counter()
    model = getattr(genten, solver)(x, **json.loads(options))
    total = time.perf_counter() - started
    _, losses, fits, seconds = zip(*model.history, strict=True)
    report = {"total": total, "iterations": seconds, "fits": fits, "losses": losses}
    print(json.dumps(report | {"peak_bytes": _peak_bytes() - before}))


if __name__ == "__main__":
    main()
