"""A seeded sample of every kernel runs from its PTX, and equals the plain kernel on the CPU."""

import itertools
import random

import pytest
import reference
import torch
from reference import assert_close, random_coo
from simulator import GPU, driver
from torch_genten.triton_kernels import configs, launch

from torch_genten.kernels import kernels_for
from torch_genten.kernels.factor import Mttkrp, ScaledFactor
from torch_genten.kernels.plain import Kernels
from torch_genten.kernels.plain.adam import AdamState
from torch_genten.kernels.plain.conjugate import RowDescent
from torch_genten.kernels.plain.fused import Elementwise
from torch_genten.kernels.plain.revival import Revival
from torch_genten.support.process_group import ONE_PROCESS

PLAIN, TRITON = Kernels(asynchronous=False), kernels_for(GPU)
ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
RANKS = (1, 2, 3, 4, 7, 8, 10, 16, 32, 40, 50, 100, 128, 130)
REALS = (torch.float32, torch.float64)


@pytest.fixture
def choose(request):
    """Returns a chooser that is seeded by the test's name, and compiles for a GPU that it chose."""
    choose = random.Random(request.node.name).choice
    with driver.set_to(architecture=choose(ARCHITECTURES)):
        yield choose


def placed(tensor, offset):
    """Moves a tensor to the GPU, so many entries past an aligned address."""
    return torch.cat([tensor.new_zeros(offset), tensor.flatten()]).to(GPU)[offset:].view_as(tensor)


KINDS = ["blocked", "permuted", "packed", "cp_values", *(step.name for step in Elementwise)]


@pytest.mark.parametrize("repeatable", [False, True])
@pytest.mark.parametrize("config", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_passes_over_the_nonzeros(kind, config, repeatable, choose, monkeypatch):
    monkeypatch.setattr(launch, "fixed_rule", lambda choices: choices[config])
    monkeypatch.setattr(configs, "_NONZEROS_FOR_LONG_WALKS", choose([0, 10**9]))
    fused = kind.isupper()
    dtype = choose(REALS if fused else (*REALS, *REALS, torch.float16, torch.bfloat16))
    shape = [choose([1, 9, 300]) for _ in range(choose([2, 3, 3, 4, 6]))]
    rank, mode, offset = choose(RANKS), choose(range(len(shape))), choose([0, 0, 1])
    indices, values = random_coo(shape, choose([1, 129, 1024, 2500, 5000]), dtype, skew=3)
    factors = [(0.5 + torch.rand(length, rank)).to(dtype) for length in shape]

    perm = indices[mode].argsort().to(GPU, choose([torch.int32, torch.int64]))
    if kind == "packed" or (fused and choose([False, True])):
        order, perm = TRITON.in_walking_order(perm).cpu(), None
        indices, values = indices[:, order], values[order]
    narrow = indices.to(choose([torch.int32, torch.int64]))
    given = choose([placed(narrow, offset), placed(narrow.T, offset).T]), placed(values, offset)
    matrices = [placed(factor, offset) for factor in factors]
    others = matrices[:mode] + matrices[mode + 1 :]
    expected = reference.mttkrp(indices, values, factors, mode)
    if kind == "cp_values":
        expected = reference.cp_values(indices, factors)
    elif fused:
        wide = values.double(), [factor.double() for factor in factors]
        PLAIN.fused_permuted(Elementwise[kind], indices, *wide, mode, None, expected)

    out = torch.empty_like(expected, dtype=torch.promote_types(dtype, torch.float32), device=GPU)
    torch.use_deterministic_algorithms(repeatable)
    if kind == "cp_values":
        TRITON.cp_values(given[0], matrices, out.new_ones(rank), out)
    elif kind == "blocked":
        TRITON.blocked(*given, others, mode, out)
    elif fused:
        TRITON.fused_permuted(Elementwise[kind], *given, matrices, mode, perm, out)
    else:
        TRITON.permuted(*given, others, mode, perm, out)
    assert_close(out, expected)


def on_both(work, dtype):
    """Compares what `work(kernels, move)` gives on the GPU and on the CPU."""
    results = []
    for kernels, device in ((TRITON, GPU), (PLAIN, "cpu")):
        torch.manual_seed(0)
        results.append(work(kernels, lambda tensor, device=device: tensor.to(device)))
    for found, expected in zip(*results, strict=True):
        assert_close(found, torch.as_tensor(expected), dtype)


def updating(rows, rank, dtype, overshoot, nonnegative, padding=0, size=1.0, dead=(), system=None):
    def work(kernels, move):
        design = torch.randn(4 * rank, rank).double()
        own = design.T @ design / len(design) if system is None else system
        weights, lengths = move(0.5 + torch.rand(2, rank).double())
        matrix, product = move(torch.randn(2, rows, rank + padding).to(dtype))[..., :rank]
        weights /= size
        for column in dead:
            product[:, column] = -100
        scales = weights.new_empty(rank), weights.new_empty(rank, rank), weights
        factor = ScaledFactor(matrix.abs_(), *scales, 1e-30, 1e6, ONE_PROCESS)
        factor.measure()
        arguments = move(own), Mttkrp(product, lengths), factor, overshoot
        if nonnegative:
            revival = Revival(move(3 * torch.arange(rows)) if padding else None, 7)
            inner = kernels.nonnegative_update(*arguments, revival)
        else:
            inner = kernels.solve_rows(*arguments)
        assert (
            (factor.norms**2 < factor.square_limit) & (factor.norms**-2 < factor.square_limit)
        ).all()
        return factor.matrix / factor.norms, factor.weights, factor.cosines, inner

    return work


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("rank", "dtype"), list(zip((*RANKS, 260), itertools.cycle(REALS))))
def test_updating_rows(rank, dtype, nonnegative, choose):
    rows = choose([30, 700, 1500]) if rank <= 50 else 40
    overshoot, padding = choose([0.0, 0.7]), choose([0, 6])
    on_both(updating(rows, rank, dtype, overshoot, nonnegative, padding), dtype)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_a_column_whose_squares_float32_cannot_hold(size):
    on_both(updating(1500, 3, torch.float32, 0.0, False, size=size), torch.float32)


@pytest.mark.parametrize("padding", [0, 1])
def test_dead_columns_get_the_same_directions(padding):
    system = torch.eye(3).double()
    on_both(updating(90, 3, torch.float64, 0.0, True, padding, 1, [0, 2], system), torch.float64)


def test_a_system_that_needs_the_second_shift():
    system = torch.ones(3, 3).double() - 1e-12 * torch.eye(3).double()
    found = updating(90, 3, torch.float64, 0.0, False, system=system)(TRITON, lambda t: t.to(GPU))
    assert all(tensor.isfinite().all() for tensor in found)
    assert 1e6 < found[1].max() < 1e10


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("dtype", REALS)
def test_gram_matrices(architecture, dtype, choose):
    matrix = torch.randn(choose([1, 700, 5000]), choose([5, 32, 64, 70]), dtype=dtype)
    with driver.set_to(architecture=architecture):
        assert_close(TRITON.gram(matrix.to(GPU)), matrix.double().T @ matrix.double(), dtype)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("dtype", REALS)
@pytest.mark.parametrize("rank", [1, 5, 16, 70])
def test_conjugate_gradients(rank, dtype, nonnegative, choose):
    def work(kernels, move):
        rows, remainder, scaling, direction = move(torch.rand(4, 90, rank, dtype=dtype) + 0.1)
        ridge, shift, pull = move(torch.rand(3, rank, dtype=dtype))
        matrices = rows, remainder.sub_(1), scaling, direction, ridge.expand_as(rows)
        descent = RowDescent(*matrices, shift, nonnegative)
        kernels.begin_descent(descent, pull)
        for last in (False, True):
            image = direction + direction.mean(1, keepdim=True)
            kernels.advance_descent(descent, image, 1.0 if nonnegative else 1.6, last)
        return [torch.stack(matrices)]

    on_both(work, dtype)


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("dtype", REALS)
def test_adam(dtype, squared, choose):
    rank = choose(RANKS)

    def work(kernels, move):
        root, gradient = move(torch.randn(2, 90, rank, dtype=dtype))
        moments = move(torch.rand(2, 90, rank).double())
        state = AdamState(root.square() if squared else root, root, *moments)
        kernels.adam_step(state, gradient, moments[0, 0].clone(), 0.3, 0.1)
        return state

    on_both(work, dtype)


@pytest.mark.parametrize("seed", range(4))
def test_the_fused_convolution(seed, choose):
    arguments = reference.cp_convolution_case(seed, side=6, channels=90, device=GPU)
    found = torch.ops._genten.cp_conv2d(*arguments)
    assert found.device == GPU
    expected = reference.full_convolution(*arguments)
    torch.testing.assert_close(found.cpu().double(), expected, rtol=1e-4, atol=1e-4)
