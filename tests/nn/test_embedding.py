import copy
import io
from pathlib import Path

import pytest
import reference
import torch
from processes import outputs_of
from reference import assert_close, full, random_coo, random_factors

import torch_genten as genten

SHAPE = (9, 8, 7)


def test_scores_any_batch_shape(device):
    module = genten.nn.CPEmbedding(SHAPE, 5, device=device)
    indices, _ = random_coo(SHAPE, 24, device=device)
    expected = reference.cp_values(indices, list(module.factors))
    assert_close(module(indices), expected)
    assert_close(module(indices.view(3, 4, 6)), expected.view(4, 6))
    assert_close(module(indices[:, 0]), expected[0])
    assert module(indices[:, :0]).shape == (0,)
    with pytest.raises(ValueError, match=r"shape \(24, 3\), but it needs one row for each mode"):
        module(indices.T)


def test_starts_from_a_fitted_model_without_sharing_it():
    fitted = genten.cp_als(reference.random_sparse(SHAPE, 200), 3)
    indices, _ = random_coo(SHAPE, 50)
    for model in (fitted, (fitted.weights * torch.tensor([1, -1, 0]), fitted.factors)):
        module = genten.nn.CPEmbedding.from_model(model)
        expected = full(*model)[tuple(indices)]
        assert_close(module(indices), expected)
        module.reset_parameters()
        assert torch.equal(full(*model)[tuple(indices)], expected)


def test_a_stock_optimiser_learns_a_planted_tensor():
    target = full(torch.ones(2), [factor.abs() for factor in random_factors(SHAPE, 2)]).float()
    indices, module = target.nonzero().T, genten.nn.CPEmbedding(SHAPE, 4)
    optimizer = torch.optim.Adam(module.parameters(), lr=0.05)
    for _ in range(300):
        optimizer.zero_grad()
        (module(indices) - target.flatten()).square().mean().backward()
        optimizer.step()
    restored = genten.nn.CPEmbedding(SHAPE, 4)
    restored.load_state_dict(module.state_dict())
    assert (restored(indices) - target.flatten()).norm() < 0.02 * target.norm()


@pytest.mark.parametrize("batch", [(), (24,), (4, 6)])
def test_sparse_gradients_equal_the_dense_ones(batch):
    dense = genten.nn.CPEmbedding(SHAPE, 5)
    sparse = genten.nn.CPEmbedding.from_model((None, list(dense.factors)), sparse=True)
    indices = torch.randint(7, (3, *batch))
    torch.testing.assert_close(sparse(indices), dense(indices))
    for module in (dense, sparse):
        module(indices).square().sum().backward()
    for found, expected in zip(sparse.factors, dense.factors, strict=True):
        assert found.grad._nnz() == indices[0].numel()
        torch.testing.assert_close(found.grad.to_dense(), expected.grad)


def test_sparse_adam_moves_only_the_rows_of_the_batch():
    module, indices = genten.nn.CPEmbedding(SHAPE, 4, sparse=True), torch.tensor([[1], [2], [3]])
    before = [factor.detach().clone() for factor in module.factors]
    module(indices).sum().backward()
    torch.optim.SparseAdam(module.parameters()).step()
    moved = [(new != old).any(1).nonzero() for new, old in zip(module.factors, before, strict=True)]
    assert torch.equal(torch.cat(moved), indices)
    for bad in (-1, 8):
        with pytest.raises(IndexError, match="mode 1, which has length 8"):
            module(torch.tensor([0, bad, 0]))


@pytest.mark.parametrize("mode", [0, 1, -1])
def test_scores_rank_all_candidates_and_ignore_their_own_row(mode):
    module, indices = genten.nn.CPEmbedding(SHAPE, 5), torch.randint(7, (3, 4, 6))
    cells = full(torch.ones(5), list(module.factors)).movedim(mode, -1)
    expected = cells[tuple(indices[m] for m in range(3) if m != mode % 3)]
    indices[mode] = -99
    assert_close(module.scores(indices, mode), expected)
    assert_close(module(indices, mode=mode), expected)


def test_one_that_was_pickled_without_the_flag_is_dense():
    module = genten.nn.CPEmbedding(SHAPE, 2)
    del module.sparse
    module(torch.zeros(3).long()).backward()
    assert not module.factors[0].grad.is_sparse


def test_a_sparse_module_gives_sparse_gradients_with_a_mode_too():
    module, indices = genten.nn.CPEmbedding(SHAPE, 5, sparse=True), torch.randint(7, (3, 6))
    found, wanted = (
        torch.autograd.grad(score(indices, 1).square().sum(), list(module.factors))
        for score in (module, module.scores)
    )
    assert [gradient.is_sparse for gradient in found] == [True, True, True]
    assert [gradient.is_sparse for gradient in wanted] == [True, False, True]
    torch.testing.assert_close(*([g.to_dense() for g in grads] for grads in (found, wanted)))


def test_the_factors_of_a_sparse_module_are_still_a_list_of_parameters():
    module = genten.nn.CPEmbedding(SHAPE, 2, sparse=True)
    assert list(module.state_dict()) == ["factors.0", "factors.1", "factors.2"]
    assert list(module.factors[1:]) == list(module.factors)[1:]
    assert "(2): Parameter containing" in repr(module)
    for part in module.modules():
        part.reset_parameters()
    file, indices = io.BytesIO(), torch.randint(7, (3, 6))
    torch.save(module, file)
    file.seek(0)
    with torch.serialization.safe_globals([genten.nn.CPEmbedding]):
        loaded = torch.load(file)
    for other in (
        loaded,
        copy.deepcopy(module),
        torch.compile(module, backend="eager", fullgraph=True),
    ):
        assert torch.equal(other(indices), module(indices))


def test_two_processes_under_distributed_data_parallel():
    for out in outputs_of(2, Path(__file__).with_name("data_parallel.py")):
        assert out.endswith("all hold\n")
