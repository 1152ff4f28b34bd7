"""One process of a distributed run. Prints its times, traffic and peak memory as JSON."""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

import torch_genten as genten
from torch_genten.distributed.processes import DistributedGroup

_ITERATIONS = 6


def _peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def main() -> None:
    before, path, rank, sent = _peak_bytes(), sys.argv[1], int(sys.argv[2]), [0, 0]
    # An accelerated run begins in float32, and the formula is for rows in float64.
    options: dict[str, Any] = {"seed": 0, "max_iter": _ITERATIONS, "tol": 0, "accelerate": False}
    model: genten.CPModel | genten.distributed.ModelPart
    if os.environ["WORLD_SIZE"] == "1":
        model = genten.cp_als(genten.load(path), rank, **options)
    else:
        options["callback"] = lambda *_: sent.append(DistributedGroup.row_bytes_sent)
        model = genten.distributed.cp_als(path, rank, **options)
    report = {
        "fit": model.history[-1].fit,
        "seconds": [record.seconds for record in model.history[1:]],
    }
    print(json.dumps(report | {"sent": sent[-1] - sent[-2], "peak": _peak_bytes() - before}))


if __name__ == "__main__":
    main()
