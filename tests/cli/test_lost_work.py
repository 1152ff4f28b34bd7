"""The command keeps its work through failures, signals and limits."""

import json
import os
import signal
import subprocess
import sys

import pytest
import torch
from processes import LIMIT, processes
from reference import random_sparse

import torch_genten as genten
from torch_genten.cli import cp
from torch_genten.solvers.driver import checkpoints

TENSOR = "1 1 1 1\n2 2 1 3\n2 1 2 2\n"


def test_a_model_is_written_though_its_checkpoint_was_not(command, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpoints, "write_binary", fail)
    line = "cp t --rank 1 --checkpoint c.safetensors --output c.safetensors"
    status, out, error = command(line, TENSOR)
    assert status == 0
    assert "could not be written: No space left" in error
    assert "wrote c-model.safetensors" in out
    assert sorted(os.listdir()) == ["c-model.safetensors", "t"]
    assert genten.load("c-model.safetensors").converged


@pytest.mark.parametrize("ctrl_c", [signal.default_int_handler, signal.SIG_IGN])
def test_sigterm_twice_while_the_model_is_written(command, monkeypatch, ctrl_c):
    monkeypatch.setattr(os, "fsync", lambda _: [signal.raise_signal(signal.SIGTERM) for _ in "12"])
    previous = signal.signal(signal.SIGINT, ctrl_c)
    try:
        status, out, _ = command("cp t --rank 1,2 --output m.safetensors", TENSOR)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert status == 143
    assert "rank 1: fit" in out
    assert sorted(os.listdir()) == ["m-rank1.safetensors", "t"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_the_limit_on_the_address_space_counts(tmp_path):
    (tmp_path / "t").write_text("1 1 1 1\n40000000 2 2 1\n")
    line = f"ulimit -v 7812500; exec '{sys.executable}' -m torch_genten cp t --rank 16"
    run = subprocess.run(line, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert run.stderr.endswith("needs at least 10.2 GB of memory, but there are 8.0 GB\n")


@pytest.mark.parametrize("allocate", [lambda n: torch.empty(n // 4), bytearray])
def test_a_failed_allocation_gets_one_line(command, monkeypatch, allocate):
    monkeypatch.setattr(cp, "fit", lambda *_: allocate(2**60))
    status, _, error = command("cp t --rank 1", TENSOR)
    assert (status, error.count("\n")) == (1, 1)
    assert error.startswith("torch-genten: error: out of memory")


def test_the_process_that_runs_out_of_memory_says_so(tmp_path):
    (tmp_path / "t").write_text(TENSOR)
    program = """
import os, torch
from torch_genten.cli import cp, main
if os.environ["RANK"] == "1":
    cp.fit = lambda *_: torch.empty(2**58)
main("cp t --rank 1 --timeout 60".split())
"""
    with processes(2, "-c", program, folder=tmp_path) as (first, second):
        assert "error: out of memory when" in second.communicate(timeout=LIMIT)[1]
        assert "perhaps for lack of memory" in first.communicate(timeout=LIMIT)[1]


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
@pytest.mark.parametrize("shape", [(30_000, 50, 30_000), (200, 200, 200)], ids=["sparse", "dense"])
@pytest.mark.slow
def test_the_estimate_of_info_is_no_lower_than_the_peak(command, shape):
    x = torch.rand(shape).double() if shape[0] == 200 else random_sparse(shape, 300_000)
    genten.save(x, "x.safetensors")
    estimate = json.loads(command("info x.safetensors --rank 50 --json")[1])["memory_needed"]
    program = """
from torch_genten.cli import main
from torch_genten.support.memory import peak_bytes
before = peak_bytes()
main("cp x.safetensors --rank 50 --max-iter 5".split())
print(peak_bytes() - before)
"""
    peak = int(subprocess.check_output([sys.executable, "-c", program]).split()[-1])
    assert peak <= estimate <= 3 * peak
