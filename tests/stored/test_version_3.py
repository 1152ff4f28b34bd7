"""This folder must open in every later release. Never write it anew."""

from pathlib import Path

import torch

import torch_genten as genten

FOLDER = Path(__file__).with_name("version_3") / "folder"


def test_a_tensor_on_disk():
    """It has several parts, of several tiles and dtypes, and empty slices in two modes."""
    steps = torch.arange(900)
    indices = torch.stack([steps * 701, steps % 7, steps * steps % 50_021])
    values = torch.where(steps < 300, steps % 5 + 1, torch.where(steps < 600, -steps, steps / 8))
    x = genten.prepare(genten.load(FOLDER), memory="1GB")
    assert (x.dtype, x.nnz) == (torch.float32, 900)
    torch.testing.assert_close(x.coo(), (indices, values, (640_000, 7, 50_021)), rtol=0, atol=0)
