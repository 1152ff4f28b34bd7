"""Runs a script as each of WORLD_SIZE processes. On Linux they are forked, to share the imports."""

import multiprocessing
import os
import runpy
import sys

import pytest  # noqa: F401
import torch.testing

import torch_genten  # noqa: F401


def run(rank, arguments):
    os.environ["RANK"] = os.environ["LOCAL_RANK"] = str(rank)
    sys.argv = arguments
    runpy.run_path(arguments[0])


if __name__ == "__main__":
    torch.testing.assert_close(torch.ones(1), torch.ones(1))  # its first call imports more
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    ranks = range(int(os.environ["WORLD_SIZE"]))
    children = [context.Process(target=run, args=(r, sys.argv[1:]), daemon=True) for r in ranks]
    for child in children:
        child.start()
    for child in children:
        child.join(timeout=100)
    sys.exit(any(child.exitcode != 0 for child in children))
