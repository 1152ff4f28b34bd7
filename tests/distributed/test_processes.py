import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from processes import LIMIT, LOOPBACK, free_port, processes
from reference import random_sparse

import torch_genten as genten


@pytest.mark.parametrize(
    ("script", "count"),
    [*(("scenarios.py", n) for n in (1, 2, 3, 4)), ("other_solvers.py", 3), ("reading.py", 3)],
)
def test_scenarios(tmp_path, script, count):
    scripts = [Path(__file__).with_name(name) for name in ("forked.py", script)]
    environment = os.environ | LOOPBACK | {"WORLD_SIZE": str(count), "MASTER_PORT": free_port()}
    command = [sys.executable, *scripts, tmp_path]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (run.stdout.count("all hold"), run.returncode) == (count, 0), run.stderr


@pytest.mark.parametrize(
    ("flags", "solve"),
    [
        ("", genten.cp_als),
        ("--loss poisson --memory 50KB", genten.gcp),
        ("--complete", genten.cp_complete),
    ],
)
def test_a_killed_process_stops_the_rest_and_another_number_resumes(tmp_path, flags, solve):
    x = random_sparse((30, 40, 50), 4000).coalesce().abs()
    genten.save(x, tmp_path / "x.tns")
    line = (
        "-m torch_genten cp x.tns --rank 3 --seed 2 --tol 0 --checkpoint c.safetensors --timeout 60"
    )
    line += f" --init random {flags}" if flags else ""
    with processes(3, *line.split(), "--max-iter", "1000000", folder=tmp_path) as started:
        deadline = time.monotonic() + LIMIT
        while not (tmp_path / "c.safetensors").exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        started[1].kill()
        for survivor in (started[0], started[2]):
            assert "another process has died" in survivor.communicate(timeout=LIMIT)[1]
            assert survivor.returncode != 0

    iterations = len(genten.load(tmp_path / "c.safetensors").history) + 5
    torchrun = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1"
    torchrun += f" --master-port {free_port()}"
    command = f"{torchrun} {line} --resume --max-iter {iterations} --output m.safetensors --json"
    out = subprocess.check_output(
        [sys.executable, *command.split()], cwd=tmp_path, env=os.environ | LOOPBACK, timeout=LIMIT
    )
    assert json.loads(out)["nnz"] == x.coalesce()._nnz()
    expected = solve(x, 3, init="random" if flags else "auto", seed=2, tol=0, max_iter=iterations)
    torch.testing.assert_close(tuple(genten.load(tmp_path / "m.safetensors")), tuple(expected))


def test_without_a_process_group(monkeypatch):
    monkeypatch.delenv("WORLD_SIZE", raising=False)
    with pytest.raises(RuntimeError, match="launch the program with torchrun"):
        genten.distributed.cp_als(torch.eye(2).to_sparse(), 1)
