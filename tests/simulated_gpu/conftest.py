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
    """Each step of the search for a start still runs, but the simulator is spared the repeats."""
    for name in ("_RANDOM_SWEEPS", "_SHORT_TRIAL", "_LONG_TRIAL"):
        monkeypatch.setattr(f"torch_genten.solvers.als.search.{name}", 1)
    for name in ("_SWEEPS_TO_PART", "_SWEEPS_TO_SETTLE", "_MAX_ROUNDS"):
        monkeypatch.setattr(f"torch_genten.solvers.gcp.search.{name}", 1)


@pytest.fixture(autouse=True)
def _seed_and_restore_torch():
    torch.manual_seed(0)
    yield
    torch.use_deterministic_algorithms(False)
    torch.set_float32_matmul_precision("highest")
    assert torch.cuda.current_device() == 0
