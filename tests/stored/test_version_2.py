"""A file with a transform must open in every later release. Never write it anew."""

from pathlib import Path

from reference import entries

import torch_genten as genten


def test_a_scaled_tensor():
    path = Path(__file__).with_name("version_2") / "tensor.safetensors"
    x, labels = genten.load(path, return_labels=True)
    assert entries(x) == ((2, 2), [[0, 0], [0, 1], [1, 0]], [0.6, 0.8, 1])
    assert labels == {"a": ["p", "q"], "b": ["x", "y"]}
    model = genten.cp_als(x, 1, labels=labels)
    assert model.transform == {"log1p": False, "scale": "a", "divisors": [5, 2]}
