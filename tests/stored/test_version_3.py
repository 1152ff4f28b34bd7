"""These files must open in every later release. Never write them anew."""

from pathlib import Path

import pytest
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


def test_a_model_with_penalties_ties_gaps_and_means():
    """Its table had 3, 1, 1, 3 for the pairs aa, ab, ba, bb on each day, but lacked the third."""
    model = genten.load(Path(__file__).parent / "version_3" / "model.safetensors")
    assert model.penalties == {2: [genten.penalties.Smooth(1, period=2)]}
    assert (model._objective.tied, model._gaps) == ((0, 1), {2: [2]})
    assert model.labels["day"].absent == ["2024-04-03"]
    assert (model.transform["center"], model.transform["means"]) == ("from", [2, 2])
    found = model.forecast("day", 1).predict([[0, 0], [0, 1], [2, 5]])
    assert found.tolist() == pytest.approx([1, -1], abs=1e-4)
