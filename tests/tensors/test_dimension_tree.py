"""MTTKRP on a dense tensor, as the solvers get it."""

import functools
import itertools
import math
import random

import pytest
import torch
from reference import assert_close, random_factors

import torch_genten as genten
from torch_genten.kernels.cpp import CppKernels
from torch_genten.tensors import dimension_tree
from torch_genten.tensors.dense import DenseTensor

SHAPES = [(7, 9), (1, 5, 1), (13, 300, 11), (40, 3, 170), (5, 6, 7, 8), (2, 3, 2, 4, 3, 2)]


@pytest.fixture(params=["roomy", "cramped"])
def room(request, monkeypatch):
    """Without the least room, even a small tensor's partial results come in panels."""
    if request.param == "cramped":
        monkeypatch.setattr(dimension_tree, "_LEAST_ROOM_BYTES", 0)
    dimension_tree.choose_span.cache_clear()
    yield
    dimension_tree.choose_span.cache_clear()


def by_unfolding(x, factors, mode):
    """Multiplies the unfolded tensor by the Khatri-Rao product of the other factors."""
    others = (factor.double() for m, factor in enumerate(factors) if m != mode)
    product = functools.reduce(lambda a, b: (a[:, None] * b).flatten(0, 1), others)
    return x.double().movedim(mode, 0).flatten(1) @ product


def check_updates(shape, rank, dtype, device="cpu"):
    """Three sweeps, and then modes in any order, each followed by a new factor."""
    x = torch.randn(shape, dtype=dtype, device=device)
    factors = random_factors(shape, rank, dtype, device)
    workspace, choices = DenseTensor.of(x).workspace(factors), random.Random(0)
    modes = range(len(shape))
    for mode in [*modes] * 3 + choices.choices(modes, k=8):
        found = workspace.mttkrp(mode, overwrite=choices.random() < 0.5)
        assert_close(found, by_unfolding(x, factors, mode))
        workspace.factors[mode].copy_(factors[mode].normal_())


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_it_equals_the_reference(device, room, dtype, shape):
    check_updates(shape, 5, dtype, device)


@pytest.mark.parametrize("rank", [1, 4, 9, 17, 70])
def test_every_instruction_set(capability, dtype, rank):
    torch.set_num_threads(3)
    check_updates((37, 290, 5), rank, dtype)
    check_updates((29, 4, 150), rank, dtype)


@pytest.mark.parametrize("rank", [1, 2, 3, 7])
@pytest.mark.parametrize("shape", [(7, 1101, 3), (9, 5, 1100), (3, 1, 4, 3000), (16, 96, 96)])
def test_a_low_rank_on_any_run_of_modes(capability, dtype, rank, shape):
    """Here the vectors run across the cells or along the depth, and no longer along the rank."""
    torch.set_num_threads(3)
    # Sums of such small integers are exact in any order.
    x = torch.randint(-3, 4, shape, dtype=dtype)
    factors = [torch.randint(-2, 3, (length, rank), dtype=dtype) for length in shape]
    for first, stop in itertools.combinations(range(len(shape) + 1), 2):
        unfolded = x.view(math.prod(shape[:first]), -1, math.prod(shape[stop:]))
        columns = [
            functools.reduce(torch.kron, (factor[:, r] for factor in factors[first:stop]))
            for r in range(rank)
        ]
        expected = (unfolded.mT @ torch.stack(columns, 1)).flatten(0, 1)
        found = torch.full(expected.shape, math.nan, dtype=dtype)
        CppKernels(asynchronous=False).bind_contract_modes(unfolded, factors[first:stop])(found)
        assert torch.equal(found, expected)


def test_an_order_3_tensor_is_crossed_three_times_in_two_sweeps(monkeypatch):
    passes, bind = [], CppKernels.bind_contract_modes

    def counted(*operands):
        return lambda out: passes.append(bind(*operands)(out))

    monkeypatch.setattr(CppKernels, "bind_contract_modes", counted)
    genten.cp_als(torch.randn(30, 40, 50), 4, init="random", max_iter=10, tol=0, seed=0)
    assert len(passes) == 15


@pytest.mark.parametrize("stop", [1, 2, 3])
@pytest.mark.parametrize("shape", [(30, 31, 32), (20, 21, 22, 23)], ids=str)
def test_a_run_resumes_to_the_same_bits(room, tmp_path, shape, stop):
    x, options = torch.randn(shape), {"seed": 0, "tol": 0, "checkpoint": tmp_path / "a.safetensors"}
    whole = genten.cp_als(x, 3, max_iter=6, **options)
    genten.cp_als(x, 3, max_iter=stop, **options)
    resumed = genten.cp_als(x, 3, max_iter=6, resume=True, **options)
    torch.testing.assert_close(tuple(resumed), tuple(whole), rtol=0, atol=0)


@pytest.mark.parametrize("span", [[1, 1], [0, 4], [0, 3], [2]], ids=str)
def test_a_damaged_span_is_refused(span):
    workspace = DenseTensor.of(torch.ones(2, 3, 4)).workspace(random_factors((2, 3, 4), 2))
    with pytest.raises(ValueError, match="checkpoint is damaged"):
        workspace.restore({"span": torch.tensor(span)})
