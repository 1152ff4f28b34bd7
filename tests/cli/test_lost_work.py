"""The command keeps its work through failures, signals and limits."""

import os
import signal

import pytest

import torch_genten as genten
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
