"""`make gpu-simulated` runs these tests, on a GPU that is not the current one."""

import sys
from pathlib import Path

import pytest
import torch

sys.path.insert(0, str(Path(__file__).parent))
import simulator

simulator.install()


@pytest.fixture(autouse=True)
def _short_search(monkeypatch):
    from reference import shorten_the_search  # it imports the package, which must see the simulator

    shorten_the_search(monkeypatch)


@pytest.fixture(autouse=True)
def _seed_and_restore_torch():
    torch.manual_seed(0)
    yield
    torch.use_deterministic_algorithms(False)
    torch.set_float32_matmul_precision("highest")
    assert torch.cuda.current_device() == 0
