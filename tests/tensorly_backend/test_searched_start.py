"""`init="auto"` in TensorLy's own decompositions."""

import pytest
import tensorly as tl
import torch
from reference import full
from tensorly import decomposition


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("parafac", {}),
        ("parafac", {"mask": torch.ones(12, 12, 12).index_fill(0, torch.tensor(11), 0)}),
        ("non_negative_parafac", {}),
        ("non_negative_parafac_hals", {"nn_modes": [0, 2]}),
        ("constrained_parafac", {"non_negative": True}),
        ("constrained_parafac", {"non_negative": {1: True}}),
    ],
)
@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.filterwarnings("ignore:.*unknown")
def test_it_keeps_the_largest_entries_of_a_diagonal(name, options, form):
    x = torch.zeros(12, 12, 12).double()
    x[(torch.arange(10),) * 3] = 20 - torch.arange(10).double()
    with tl.backend_context("torch_genten"):
        model = getattr(decomposition, name)(form(x), 3, init="auto", random_state=0, **options)
    torch.testing.assert_close(full(*model), x * (x >= 18), rtol=0, atol=1e-2)
