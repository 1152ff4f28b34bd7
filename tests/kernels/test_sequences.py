"""Smoothing and unimodal regression, against dense solves and brute force."""

import itertools

import pytest
import torch
from reference import assert_close
from scipy.optimize import isotonic_regression

from torch_genten.kernels.cpp import CppKernels
from torch_genten.kernels.plain import Kernels

BOTH = pytest.mark.parametrize(
    "kernels", [Kernels(asynchronous=False), CppKernels(asynchronous=False)], ids=["plain", "cpp"]
)


@BOTH
@pytest.mark.parametrize(("length", "lag"), [(1, 1), (2, 1), (37, 1), (37, 5), (4, 7)])
@pytest.mark.parametrize("coupling", [0.3, 1e7])
def test_chains(kernels, dtype, length, lag, coupling):
    diagonal, values = 0.1 + torch.rand(2, length, 19, dtype=dtype)
    diagonal[lag + 1 :: 3] = 0
    identity = torch.eye(length).double()
    steps = identity[lag:] - identity[:-lag]
    systems = diagonal.double().T.diag_embed() + coupling * steps.T @ steps
    expected = torch.linalg.solve(systems, values.double().T).T
    kernels.solve_chains(diagonal, coupling, lag, values)
    torch.testing.assert_close(values.double(), expected, rtol=1e-5, atol=0)


def test_long_chains_on_several_threads(dtype):
    torch.set_num_threads(3)
    diagonal, values = torch.rand(1, 50, dtype=dtype), torch.randn(5000, 50, dtype=dtype)
    found, expected = values.clone(), values.clone()
    CppKernels(asynchronous=False).solve_chains(diagonal + 0.1, 2.0, 1, found)
    Kernels(asynchronous=False).solve_chains(diagonal + 0.1, 2.0, 1, expected)
    assert_close(found, expected, dtype)


@BOTH
@pytest.mark.parametrize(("threshold", "nonnegative"), itertools.product([0, 0.4], [False, True]))
@pytest.mark.parametrize("length", [1, 2, 9])
def test_unimodal_is_the_best_of_all_peaks(kernels, threshold, nonnegative, length):
    columns = torch.randn(30, length).double()
    found = columns.clone()
    kernels.fit_unimodal(found, threshold, nonnegative)
    for column, fitted in zip(columns, found, strict=True):
        candidates = []
        for split in range(length + 1):
            sides = zip((column[:split], column[split:]), (True, False), strict=True)
            parts = [isotonic_regression(y.numpy(), increasing=up).x for y, up in sides if len(y)]
            levels = torch.cat([torch.tensor(part.copy()) for part in parts])
            levels = torch.nn.functional.softshrink(levels, threshold)
            candidates.append(levels.clamp(min=0) if nonnegative else levels)
        stacked = torch.stack([fitted, *candidates])
        costs = ((stacked - column).square() / 2 + threshold * stacked.abs()).sum(1)
        assert costs[0] == pytest.approx(costs[1:].min())
