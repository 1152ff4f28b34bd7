"""Holds the solvers to their launches and waits, and the kernels to their memory traffic."""

import os
import subprocess
import sys
from pathlib import Path

import counting
import pytest
import torch
from counting import ALS, ENTRYWISE, iterations, ones
from simulator import GPU
from torch_genten.triton_kernels import configs, launch

import torch_genten as genten

SHAPE = (30, 28, 26)


@pytest.mark.parametrize("rank", [16, 128])
@pytest.mark.parametrize("name", ALS)
def test_als_takes_at_most_45_launches_and_one_wait(name, rank):
    # From the fourth iteration on, it extrapolates.
    for log in iterations(ALS[name], ones((9, 8, 7), 300), rank, 5)[1:]:
        assert len(log.launches) <= 45, log.summary()
        assert len(log.waits) == 1, log.waits


@pytest.mark.parametrize("name", ALS)
def test_an_update_crosses_its_factor_four_times_and_never_in_float64(name):
    length, rank = 1000, 16
    first, *later = iterations(ALS[name], ones((length,) * 3, 8000), rank, 5)
    for log in later:
        assert 3 * 3 <= counting.crossings(log, length * rank * 4) <= 3 * 4
    # Torch also copies to float64 within an operator whose result or other argument is so.
    for step in (step for log in (first, *later) for step in log.launches):
        wide = [t for t in step.tensors if t.dtype == torch.float64]
        counted = step.tensors if wide and step.spans is None else wide
        assert all(tensor.numel() < length * rank / 4 for tensor in counted), step.name


def test_a_dense_tensor_takes_at_most_45_launches_too():
    for log in iterations(genten.cp_als, torch.rand(20, 21, 22, device=GPU), 16, 4):
        assert len(log.launches) <= 45, log.summary()
        assert len(log.waits) == 1, log.waits


def test_als_holds_no_rows_for_empty_slices():
    for log in iterations(genten.cp_als, ones((100_000, 28, 26), 300), 16, 2):
        assert max(t.numel() for launch in log.launches for t in launch.tensors) <= 300 * 16


@pytest.mark.parametrize(
    ("name", "launches", "waits"),
    list(zip(ENTRYWISE, (90, 75, 162, 2000), (3, 3, 3, 1), strict=True)),
)
def test_the_other_solvers(name, launches, waits):
    log = iterations(ENTRYWISE[name], ones(SHAPE, 600), 16, 2)[-1]
    assert len(log.launches) <= launches, log.summary()
    assert len(log.waits) <= waits, log.waits


@pytest.mark.parametrize("name", [*ALS, *ENTRYWISE][:-1])
def test_an_iteration_never_sorts_even_to_be_repeatable(name):
    torch.use_deterministic_algorithms(True)
    launches, _ = iterations((ALS | ENTRYWISE)[name], ones(SHAPE, 600), 16, 2)[-1].summary()
    assert launches["permuted_kernel"] >= 3
    assert launches["sort"] == launches["blocked_kernel"] == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("long_walks", [False, True])
def test_packed_is_near_the_least_traffic(dtype, long_walks, monkeypatch):
    monkeypatch.setattr(configs, "_NONZEROS_FOR_LONG_WALKS", 0 if long_walks else 10**9)
    x = genten.prepare(ones((1500, 2000, 2500), 500_000, dtype))
    for rank in (10, 16, 50, 128):
        for config in range(3) if long_walks else [0]:
            monkeypatch.setattr(launch, "fixed_rule", lambda choices, k=config: choices[k])
            found = counting.mttkrp_traffic(x, rank, programs=24)
            assert 0.9 < found.sectors / found.least <= 1.15, (rank, config)
            assert found.atomics < rank / (32 if long_walks else 16)


def test_a_later_process_does_not_tune_again(tmp_path):
    code = f"""
import os, simulator, torch
simulator.install()
os.environ["TRITON_CACHE_DIR"] = "{tmp_path}"
from torch_genten.triton_kernels import launch
launch._MIN_NONZEROS_TO_TUNE = 1
indices, factors = torch.zeros(2, 9, device="{GPU}").long(), [torch.ones(1, 4, device="{GPU}")] * 2
assert torch.ops.genten.cp_values(indices, factors).tolist() == [4] * 9
print(simulator.driver.Driver.trials)"""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    trials = [subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in "12"]
    assert trials == [b"3\n", b"0\n"]
