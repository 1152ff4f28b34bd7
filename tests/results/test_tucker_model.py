import pytest
import torch

import torch_genten as genten


@pytest.mark.parametrize(("shape", "ranks"), [((5, 4), (3, 2)), ((5, 4, 6, 3), (2, 4, 1, 3))])
def test_predict_equals_the_dense_model(shape, ranks, monkeypatch):
    monkeypatch.setattr("torch_genten.results.tucker._PRODUCTS_AT_ONCE", 30)
    model = genten.tucker(torch.randn(shape).double(), ranks, max_iter=1)
    dense = model.core
    for factor in model.factors:
        dense = torch.tensordot(dense, factor, ([0], [1]))
    cells = torch.ones(shape).nonzero().T
    torch.testing.assert_close(model.predict(cells), dense.flatten())
    assert model.predict(cells[:, :0].int()).shape == (0,)
    with pytest.raises(IndexError, match="out of range"):
        model.predict(cells - 1)
    with pytest.raises(ValueError, match="pass their transpose"):
        model.predict(cells.T)


def test_a_cast_keeps_all_else():
    model = genten.tucker(torch.eye(2).double(), 2, labels={"a": ["x", "y"], "b": [1, 2]})
    cast = model.to(torch.float32)
    assert type(cast) is type(model)
    assert (cast.history, cast.converged, cast.labels) == (model.history, True, model.labels)
    core, (rows, columns) = cast.numpy()
    assert core.dtype == "float32"
    assert (rows @ core @ columns.T).round(5).tolist() == [[1, 0], [0, 1]]
