"""One default `cp_als`, as the first thing that a new process does. Prints its times as JSON."""

import json
import sys
import time

import torch

import torch_genten as genten


def main() -> None:
    path, rank, seed, device = sys.argv[1:]
    x = torch.load(path, map_location=device)
    started = time.perf_counter()
    model = genten.cp_als(x, int(rank), seed=int(seed))
    total = time.perf_counter() - started
    _, _, fits, seconds = zip(*model.history, strict=True)
    print(json.dumps({"total": total, "iterations": seconds, "fits": fits}))


if __name__ == "__main__":
    main()
