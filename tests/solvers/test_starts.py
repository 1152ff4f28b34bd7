import pytest
import reference
import torch

import torch_genten as genten
from torch_genten.solvers.run.starts import make_start
from torch_genten.tensors import unfolding


@pytest.mark.parametrize(("shape", "nnz"), [((6, 5, 4), 60), ((300, 9, 200), 20_000)])
@pytest.mark.long
def test_svd_start_is_the_unfoldings_singular_vectors(monkeypatch, shape, nnz):
    monkeypatch.setattr(unfolding, "_CHUNK_FIBERS", 100)
    x = reference.sparse(*reference.random_coo(shape, nnz, skew=3), shape)
    start = make_start(genten.prepare(x)._tensor, 3, "svd", torch.Generator())
    for mode, factor in enumerate(start.factors):
        matrix = x.to_dense().movedim(mode, 0).flatten(1)
        expected = torch.linalg.svd(matrix, full_matrices=False).U[:, :3]
        torch.testing.assert_close(
            (expected.T @ factor).abs(), torch.eye(3).double(), atol=1e-6, rtol=0
        )
