"""What the scripts of scenarios share. Each runs on any number of processes."""

import os
import sys
from pathlib import Path

import pytest
import torch

ME, SIZE, FOLDER = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), Path(sys.argv[1])
IS_LAST = ME == SIZE - 1


def skewed(shape, count):
    """Draws indices, and flags this process's: uneven shares, and none for the last of several."""
    indices = torch.stack([(torch.rand(count) ** 3 * n).long() for n in shape])
    return indices, (torch.rand(count) ** 2 * max(SIZE - 1, 1)).long() == ME


def check_same(model, expected, tolerance=1e-6):
    losses = [[record.loss for record in m.history] for m in (model, expected)]
    assert losses[0] == pytest.approx(losses[1], rel=tolerance / 100), losses
    assert (model.fit or 0) == pytest.approx(expected.fit or 0, abs=tolerance / 1000)
    assert (model.held_out or 0) == pytest.approx(expected.held_out or 0, rel=tolerance)
    torch.testing.assert_close(tuple(model), tuple(expected), rtol=tolerance, atol=tolerance / 10)
