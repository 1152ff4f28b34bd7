import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from processes import LIMIT, LOOPBACK, free_port, outputs_of, processes
from reference import random_sparse, shorten_every_search

import torch_genten as genten

WITH_SHORT_SEARCHES = """
import pytest, reference, runpy
reference.shorten_every_search(pytest.MonkeyPatch())
runpy.run_module("torch_genten", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("script", "count"),
    [
        ("scenarios.py", 1),
        ("scenarios.py", 2),
        pytest.param("scenarios.py", 3, marks=pytest.mark.slow),
        pytest.param("scenarios.py", 4, marks=pytest.mark.slow),
        pytest.param("other_solvers.py", 3, marks=pytest.mark.slow),
        pytest.param("reading.py", 3, marks=pytest.mark.slow),
    ],
)
def test_scenarios(tmp_path, script, count):
    for out in outputs_of(count, Path(__file__).with_name(script), tmp_path):
        assert out.endswith("all hold\n")


@pytest.mark.parametrize(
    ("flags", "solve"),
    [
        ("", genten.cp_als),
        ("--loss poisson --memory 50KB", genten.gcp),
        ("--complete", genten.cp_complete),
    ],
)
@pytest.mark.slow
def test_a_killed_process_stops_the_rest_and_another_number_resumes(
    tmp_path, monkeypatch, flags, solve
):
    x = random_sparse((30, 40, 50), 4000).coalesce().abs()
    genten.save(x, tmp_path / "x.tns")
    line = "cp x.tns --rank 3 --seed 2 --tol 0 --checkpoint c.safetensors --timeout 60"
    line += f" --init random {flags}" if flags else ""
    # How interpreters start and end does not depend on the solver, so one solver checks that.
    forked = solve is not genten.cp_als
    program = ["-c", WITH_SHORT_SEARCHES] if forked else ["-m", "torch_genten"]
    if forked:
        shorten_every_search(monkeypatch)
    endless = [*program, *line.split(), "--max-iter", "1000000"]
    with processes(3, *endless, folder=tmp_path, forked=forked) as started:
        deadline = time.monotonic() + LIMIT
        while not (tmp_path / "c.safetensors").exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        started[1].kill()
        for survivor in (started[0], started[2]):
            assert "another process has died" in survivor.communicate(timeout=LIMIT)[1]
            assert survivor.returncode != 0

    iterations = len(genten.load(tmp_path / "c.safetensors").history) + 5
    line += f" --resume --max-iter {iterations} --output m.safetensors --json"
    if forked:
        out = "".join(outputs_of(2, *program, *line.split(), folder=tmp_path))
    else:
        torchrun = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1"
        command = [sys.executable, *torchrun.split(), "--master-port", free_port()]
        command += [*program, *line.split()]
        environment = os.environ | LOOPBACK
        out = subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=LIMIT)
    assert json.loads(out)["nnz"] == x.coalesce()._nnz()
    expected = solve(x, 3, init="random" if flags else "auto", seed=2, tol=0, max_iter=iterations)
    torch.testing.assert_close(tuple(genten.load(tmp_path / "m.safetensors")), tuple(expected))


def test_without_a_process_group(monkeypatch):
    monkeypatch.delenv("WORLD_SIZE", raising=False)
    with pytest.raises(RuntimeError, match="launch the program with torchrun"):
        genten.distributed.cp_als(torch.eye(2).to_sparse(), 1)
