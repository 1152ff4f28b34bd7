"""The native sweep, against the plain one that defines it."""

import gc
import weakref

import pytest
import torch
from reference import random_coo, random_factors

import torch_genten as genten
from torch_genten.kernels.cpp import CppKernels
from torch_genten.solvers.als import native_sweep
from torch_genten.tensors.layouts.folded import Folded


def folded():
    indices, values = random_coo((4, 3, 300, 200), 3000)
    x = genten.prepare((indices, values, (4, 3, 300, 200)))
    assert isinstance(x._tensor.layout, Folded)
    return x


def tiled(algorithm="packed"):
    shape = (90, 70, 200)
    return genten.prepare((*random_coo(shape, 900, skew=2), shape), algorithm=algorithm)


TENSORS = {
    "tiled": tiled,
    "folded": folded,
    "blocked": lambda: tiled("blocked"),
    "dense": lambda: torch.randn(9, 12, 7, 5, dtype=torch.float64),
}
OPTIONS = [
    {},
    {"accelerate": True},
    {"accelerate": True, "nonnegative": True},
    {"nonnegative": [1], "l2": 0.1},
    {"fixed_modes": [1], "l2": 0.1},
]


@pytest.fixture
def native_calls(monkeypatch):
    calls, run = [], native_sweep.Program.run

    def spy(*arguments):
        calls.append(run(*arguments))
        return calls[-1]

    monkeypatch.setattr(native_sweep.Program, "run", spy)
    return calls


def assert_both_sweeps_agree(monkeypatch, x, start, **options):
    def run():
        model = genten.cp_als(x, start[0].shape[1], init=start, max_iter=12, tol=0, **options)
        return tuple(model), [record.loss for record in model.history]

    native = run()
    monkeypatch.setattr(CppKernels, "sweeps_natively", False)
    torch.testing.assert_close(native, run(), rtol=1e-8, atol=1e-10)


@pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("kind", TENSORS)
def test_it_gives_the_plain_sweep_s_result(monkeypatch, native_calls, kind, options):
    x = TENSORS[kind]()
    assert_both_sweeps_agree(monkeypatch, x, random_factors(x.shape, 5), **options)
    assert native_calls


@pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("kind", TENSORS)
def test_it_hands_back_a_column_of_zeros(monkeypatch, native_calls, kind, nonnegative):
    x = TENSORS[kind]()
    start = random_factors(x.shape, 3)
    start[-1][:, 0] = 0
    assert_both_sweeps_agree(monkeypatch, x, start, nonnegative=nonnegative)
    assert native_sweep.Outcome.NEEDS_RESCALING in [call.outcome for call in native_calls]


@pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")
def test_it_hands_back_a_singular_system(monkeypatch, native_calls):
    x = torch.randn(2, 2, 9, dtype=torch.float64)
    assert_both_sweeps_agree(monkeypatch, x, random_factors(x.shape, 5), fixed_modes=[0, 1])
    assert {call.outcome for call in native_calls} == {native_sweep.Outcome.DECLINED}


@pytest.mark.parametrize("kind", ["tiled", "folded", "dense"])
def test_a_sweep_is_one_call(native_calls, kind):
    x = TENSORS[kind]()
    genten.cp_als(x, 3, init=random_factors(x.shape, 3), max_iter=6, tol=0)
    assert [call.stages for call in native_calls] == [len(x.shape)] * 6


def test_a_workspace_s_operands_go_with_it():
    x = tiled()
    workspace = x._tensor.workspace(random_factors(x.shape, 3))
    workspace.mttkrp(0, overwrite=True)
    storage = weakref.ref(workspace.factors[1].untyped_storage())
    gc.disable()
    try:
        del workspace
        assert storage() is None
    finally:
        gc.enable()
