"""These files must open in every later release. Never write them anew."""

import math
from pathlib import Path

import pytest
import torch
from reference import entries

import torch_genten as genten
from torch_genten.cli import main

FOLDER = Path(__file__).with_name("version_2")


def test_a_scaled_tensor():
    x, labels = genten.load(FOLDER / "tensor.safetensors", return_labels=True)
    assert entries(x) == ((2, 2), [[0, 0], [0, 1], [1, 0]], [0.6, 0.8, 1])
    assert labels == {"a": ["p", "q"], "b": ["x", "y"]}
    model = genten.cp_als(x, 1, labels=labels)
    assert model.transform == {"log1p": False, "scale": "a", "divisors": [5, 2]}


def test_a_tucker_model():
    for model in (genten.load(FOLDER / "tucker.safetensors"), torch.load(FOLDER / "tucker.pt")):
        core, (rows, columns) = model
        torch.testing.assert_close(rows @ core @ columns.T, torch.tensor([[3.0, 6], [4, 8]]))
        assert (model.labels["a"], model.converged) == (["p", "q"], True)


def test_a_stream_goes_on_with_its_discounts_and_its_flags(tmp_path):
    (tmp_path / "t.csv").write_text("day,shop,n\nwed,a,4\n")
    model, new = FOLDER / "stream.safetensors", tmp_path / "m.safetensors"
    assert genten.load(model).new_slices.errors.tolist() == pytest.approx([8 * math.log(2)])
    assert main(["update", str(model), str(tmp_path / "t.csv"), "--output", str(new)]) == 0
    # Monday's (2, 2) counts half, beside Tuesday's (4, 0) and Wednesday's.
    assert genten.load(new).predict([[0, 1], [2, 2]]).tolist() == pytest.approx([3.6, 0.4])
