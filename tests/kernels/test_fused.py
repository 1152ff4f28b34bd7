"""The fused pass, and the conjugate gradients that stand on it."""

import pytest
import reference
import torch
from reference import assert_close, random_coo, random_factors

from torch_genten.kernels.cpp import CppKernels
from torch_genten.kernels.plain import Kernels
from torch_genten.kernels.plain.conjugate import RowDescent
from torch_genten.kernels.plain.fused import Elementwise
from torch_genten.tensors.coo import Coo, coalesce
from torch_genten.tensors.entries import Entries, padded_copy

PLAIN, CPP = Kernels(asynchronous=False), CppKernels(asynchronous=False)


def check_every_step(shape, nnz, rank, dtype, device="cpu", modes=None, weighted=False):
    indices, values, _ = coo = coalesce(Coo(*random_coo(shape, nnz, dtype, device=device), shape))
    factors = [factor.abs() + 0.1 for factor in random_factors(shape, rank, dtype, device)]
    weights = 3 * torch.rand_like(values) if weighted else torch.ones_like(values)
    # With weights, the entries also come in another order.
    order = torch.randperm(coo.nnz).to(device)
    entries = (
        Entries(coo.select(order), rank, weights[order], 0.5) if weighted else Entries(coo, rank)
    )
    padded, model = list(map(padded_copy, factors)), reference.cp_values(indices, factors)
    rest = weights - 0.5 * weighted
    expected = {
        Elementwise.ONES: (rest, factors),
        Elementwise.SQUARES: (rest, [factor.square() for factor in factors]),
        Elementwise.MODEL: (rest * model, factors),
        Elementwise.RESIDUAL: (weights * values - rest * model, factors),
        Elementwise.RATIO: (weights * values / model, factors),
    }
    for mode in modes or range(len(shape)):
        for step in Elementwise:
            out = entries.mttkrp(step, padded, mode, padded_copy(factors[mode]))
            assert_close(out, reference.mttkrp(indices, *expected[step], mode))


@pytest.mark.parametrize("rank", [1, 5, 20, 140])
def test_every_set_of_kernels(device, dtype, rank):
    check_every_step((9, 4, 7, 3), 20, rank, dtype, device, modes=[1, 3])


@pytest.mark.parametrize("rank", [1, 2, 3, 8, 16, 17, 32, 70])
@pytest.mark.parametrize("order", [2, 3, 5, 6])
def test_every_instruction_set(capability, dtype, order, rank):
    check_every_step((30, 9, 4, 7, 3, 2)[:order], 300, rank, dtype)


@pytest.mark.parametrize("rank", [5, 140])
def test_weights_on_every_set_of_kernels(device, dtype, rank):
    check_every_step((9, 4, 7, 3), 20, rank, dtype, device, modes=[1, 3], weighted=True)


@pytest.mark.parametrize("rank", [1, 8, 17, 70])
def test_weights_on_every_instruction_set(capability, dtype, rank):
    check_every_step((3000, 9, 400), 9000, rank, dtype, weighted=True)


@pytest.mark.parametrize("rank", [8, 40])
def test_many_tiles_on_several_threads(rank):
    torch.set_num_threads(3)
    check_every_step((20_000, 3, 9_000), 40_000, rank, torch.float64)


def test_a_model_of_zero_gives_a_finite_ratio(device, dtype):
    ones = torch.ones(1, dtype=dtype, device=device)
    entries = Entries(Coo(torch.zeros(2, 1, dtype=torch.long, device=device), ones, (1, 1)), 1)
    factors = [padded_copy(ones[:, None] * entry) for entry in (0, 1)]
    out = entries.mttkrp(Elementwise.RATIO, factors, 0, padded_copy(factors[0]))
    assert out.item() == torch.finfo(dtype).tiny ** -0.5


def descend(kernels, systems, targets, start, steps, nonnegative, stretch=1.0):
    """Works on `b @ (systems + 0.5) = targets + 2`."""

    def times_systems(rows):
        return torch.einsum("ir,irs->is", rows, systems).contiguous()

    rows, vector = start.clone(), torch.ones_like(start[0])
    diagonals, ridge = systems.diagonal(0, 1, 2).contiguous(), (0.5 * vector).expand_as(rows)
    remainder = targets - times_systems(rows)
    descent = RowDescent(rows, remainder, diagonals, rows.clone(), ridge, 0 * vector, nonnegative)
    kernels.begin_descent(descent, 2 * vector)
    for step in range(steps):
        kernels.advance_descent(
            descent, times_systems(descent.direction), stretch, step == steps - 1
        )
    return rows


@pytest.fixture
def equations():
    design = torch.randn(50, 12, 5).double()
    return design.mT @ design, 5 * torch.randn(50, 5).double(), torch.rand(50, 5).double()


@pytest.mark.parametrize("kernels", [PLAIN, CPP])
def test_as_many_steps_as_the_rank_solve_the_equations(kernels, equations):
    systems, targets, start = equations
    solution = torch.linalg.solve(systems + 0.5 * torch.eye(5), targets + 2)
    torch.testing.assert_close(descend(kernels, *equations, 5, False), solution)
    torch.testing.assert_close(
        descend(kernels, *equations, 5, False, 1.5), start.lerp(solution, 1.5)
    )


def test_nonnegative_rows_reach_the_constrained_minimum(equations):
    systems, targets, rows = equations
    torch.testing.assert_close(*(descend(k, *equations, 3, True) for k in (PLAIN, CPP)))
    for _ in range(200):
        rows = descend(CPP, systems, targets, rows, 2, True)
    slopes = torch.einsum("ir,irs->is", rows, systems) + 0.5 * rows - targets - 2
    assert rows.min() == 0
    assert torch.minimum(rows, slopes).abs().max() < 1e-8
