"""Runs a script as each of WORLD_SIZE processes. They are forked, and so share the slow imports."""

import multiprocessing
import os
import runpy
import sys

import pytest  # noqa: F401
import torch.testing

import torch_genten  # noqa: F401


def run(rank):
    os.environ["RANK"] = os.environ["LOCAL_RANK"] = str(rank)
    runpy.run_path(sys.argv[0])


del sys.argv[0]
torch.testing.assert_close(torch.ones(1), torch.ones(1))  # its first call imports more
fork = multiprocessing.get_context("fork")
ranks = range(int(os.environ["WORLD_SIZE"]))
children = [fork.Process(target=run, args=(rank,), daemon=True) for rank in ranks]
for child in children:
    child.start()
for child in children:
    child.join(timeout=100)
