"""Repeats merge alike in every set of kernels."""

import math

import pytest
import torch

from torch_genten.kernels import kernels_for
from torch_genten.kernels.plain import Kernels
from torch_genten.kernels.plain.coordinates import SortedEntries


@pytest.mark.parametrize(
    "kernels",
    [kernels_for(torch.device("cpu")), Kernels(asynchronous=False)],
    ids=["chosen", "plain"],
)
@pytest.mark.parametrize(
    ("rule", "wanted"),
    [
        ("sum", [1, 5, math.nan, -3]),
        ("mean", [1 / 3, 5, math.nan, -1.5]),
        ("max", [2**25, 5, math.nan, -1]),
    ],
)
def test_by_hand(kernels, rule, wanted):
    """A sum in float32 would lose the 1. The second tile is empty."""
    cells = torch.tensor([[0, 0]] * 3 + [[0, 1]] + [[4, 1]] * 3 + [[5, 1]] * 2, dtype=torch.int32)
    values = torch.tensor([2.0**25, 1, -(2.0**25), 5, 1, math.nan, 2, -2, -1])
    merged = kernels.merge_repeats(SortedEntries(cells, values, torch.tensor([0, 4, 4, 9])), rule)
    assert merged.coordinates.tolist() == [[0, 0], [0, 1], [4, 1], [5, 1]]
    assert merged.tile_starts.tolist() == [0, 2, 2, 4]
    torch.testing.assert_close(merged.values, torch.tensor(wanted), equal_nan=True)
