import pytest
import reference
import torch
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
