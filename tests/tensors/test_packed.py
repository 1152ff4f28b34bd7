"""The parts of the packed layout, each forced on, whatever the planner would choose."""

import itertools

import pytest
import reference
import torch
from reference import assert_close, random_coo, random_factors

from torch_genten.kernels.extension import native
from torch_genten.kernels.sorting import steps_of
from torch_genten.tensors.coo import Coo, coalesce
from torch_genten.tensors.layouts import tiled
from torch_genten.tensors.layouts.folded import Folded, choose_group
from torch_genten.tensors.layouts.numbering import drop_empty_slices
from torch_genten.tensors.layouts.planning import lay_out
from torch_genten.tensors.layouts.tiling import Tiling
from torch_genten.tensors.sparse import SparseTensor


def coalesced(shape, nnz, skew=1):
    return coalesce(Coo(*random_coo(shape, nnz, skew=skew), shape))


def check_sweeps(coo, tensor, modes, rank=20):
    """Changes each factor after its MTTKRP, as ALS does, so that a stale product would show."""
    factors = random_factors(coo.shape, rank)
    workspace = tensor.workspace(factors)
    for number, mode in enumerate(modes):
        overwrite = number % 2 == 0
        found = workspace.mttkrp(mode, overwrite=overwrite)
        assert_close(found, reference.mttkrp(coo.indices, coo.values, factors, mode))
        assert overwrite or torch.equal(workspace.factors[mode], factors[mode])
        factors[mode].normal_()
        workspace.factors[mode].copy_(factors[mode])
    indices, values, _ = coalesce(tensor.coo())
    assert torch.equal(indices, coo.indices)
    assert torch.equal(values, coo.values)


@pytest.mark.parametrize("threads", [1, 2, 7, 64])
@pytest.mark.parametrize("shifts", [[0, 3, 6], [4, 2, 9], [10, 10, 10]])
def test_tiles_with_empty_and_shared_slabs(monkeypatch, threads, shifts):
    monkeypatch.setattr(tiled, "choose_tiling", lambda *_: Tiling(tuple(shifts), 128))
    torch.set_num_threads(threads)
    indices, values, _ = coalesced((40, 100, 700), 200_000, skew=3)
    coo = Coo(indices * 2 + 9, values, (120, 300, 1500))
    check_sweeps(coo, SparseTensor(coo.shape, tiled.Tiled.of(coo, 16), (None,) * 3), [0, 1, 2])


@pytest.mark.parametrize(
    "group", [*itertools.combinations(range(4), 2), *itertools.combinations(range(4), 3)]
)
def test_every_fold_in_any_order_of_modes(group):
    coo = coalesced((5, 300, 4, 60), 2_000, skew=2)
    tensor = SparseTensor(coo.shape, Folded.of(coo, group, 16), (None,) * 4)
    check_sweeps(coo, tensor, [0, 1, 2, 3, 0, 1, 2, 3, 3, 1, 1, 0, 2, 0])


@pytest.mark.parametrize("shape", [(3000, 5000, 4000), (5, 300, 4, 60)])
@pytest.mark.parametrize("repeats", [0, 30, 60_000])
def test_entries_in_any_order_are_merged_as_they_are_laid_out(shape, repeats):
    coo = coalesced(shape, 20_000)
    picks = torch.cat([torch.arange(coo.nnz), torch.randint(coo.nnz, (repeats,))])
    given = coo.select(picks[torch.randperm(len(picks))])
    tensor, _ = lay_out(given, "packed", 16)
    indices, values, _ = coalesce(tensor.coo())
    assert len(tensor.values) == coo.nnz
    assert torch.equal(indices, coo.indices)
    assert_close(values, coo.values * picks.bincount())
    factors = random_factors(shape, 5)
    for mode in range(len(shape)):
        assert_close(tensor.mttkrp(factors, mode), reference.mttkrp(*given[:2], factors, mode))
    assert type(tensor.layout) is type(lay_out(coo, "packed", 16)[0].layout)


def test_long_fibers_are_folded_and_scattered_nonzeros_are_not():
    shape = (3000, 5000, 4000)
    indices, values = random_coo(shape, 50_000)
    assert choose_group(coalesce(Coo(indices, values, shape))) == ()
    indices[[0, 2]] = indices[[0, 2], :1000].repeat(1, 50)
    assert choose_group(coalesce(Coo(indices, values, shape))) == (0, 2)


@pytest.mark.parametrize("shape", [(3, 4), (30, 40), (900, 700), (10**6, 2**20)])
def test_estimate_of_distinct_coordinates(shape):
    indices, _ = random_coo(shape, 200_000)
    exact = len((indices[0] * shape[1] + indices[1]).unique())
    estimate = native.estimate_distinct(indices, steps_of(shape, [0, 1]))
    assert estimate == pytest.approx(exact, rel=0.1)


def test_empty_slices_are_dropped():
    indices = torch.tensor([[0, 1, 2], [7, 2, 7], [900, 5, 30]])
    compact, rows = drop_empty_slices(Coo(indices, torch.ones(3), (3, 8, 1000)))
    assert compact.shape == (3, 2, 3)
    assert compact.indices.tolist() == [[0, 1, 2], [1, 0, 1], [2, 0, 1]]
    assert [r if r is None else r.tolist() for r in rows] == [None, [2, 7], [5, 30, 900]]
