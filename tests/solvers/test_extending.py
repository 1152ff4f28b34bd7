"""A kind of tensor and a loss, each added as one class from outside the package."""

import math

import pytest
import torch
from reference import full, mttkrp, random_sparse

import torch_genten as genten
from torch_genten.objective.losses import Loss
from torch_genten.tensors.base import BoundWorkspace, SolverTensor


class TensorInFiles(SolverTensor):
    """Reads its entries anew for each pass, a file at a time."""

    dtype, device = torch.float64, torch.device("cpu")

    def __init__(self, paths, shape, change=lambda values: values):
        self._paths, self.shape, self._change = paths, shape, change
        self.nnz = sum(len(values) for _, values in self.parts())

    def parts(self):
        for indices, values in map(torch.load, self._paths):
            yield indices, self._change(values)

    def map_values(self, function):
        return TensorInFiles(self._paths, self.shape, lambda values: function(self._change(values)))

    def workspace(self, factors):
        matrices = [factor.clone() for factor in factors]

        def multiply(mode, out):
            out.copy_(sum(mttkrp(*part, matrices, mode) for part in self.parts()))

        return BoundWorkspace(matrices, factors[0].shape[1], [None] * len(factors), multiply)


def in_files(x, folder):
    parts = list(zip(x.indices().split(50, 1), x.values().split(50), strict=True))
    paths = [folder / f"part{number}" for number in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        torch.save(part, path)
    return TensorInFiles(paths, tuple(x.shape))


@pytest.mark.parametrize("scale", [1, 1e100])
def test_a_tensor_that_is_never_in_memory(scale, tmp_path):
    x = scale * random_sparse((9, 8, 7), 200).coalesce()
    options = {
        "init": "random",
        "seed": 0,
        "tol": 0,
        "nonnegative": [1],
        "checkpoint": tmp_path / "c",
    }
    expected = genten.cp_als(x, 3, max_iter=6, **options)
    # The run begins in memory, so the checkpoint's hash must also be the same for both.
    genten.cp_als(x, 3, max_iter=2, **options)
    for resume in (True, False):
        found = genten.cp_als(in_files(x, tmp_path), 3, max_iter=6, resume=resume, **options)
        torch.testing.assert_close(full(*found) / scale, full(*expected) / scale)


def test_the_search_and_refinement_need_only_passes_over_it(tmp_path):
    x = random_sparse((90, 80, 70), 400).coalesce()
    expected = genten.cp_als(x, 3, seed=0, refine=1)
    found = genten.cp_als(in_files(x, tmp_path), 3, seed=0, refine=1)
    torch.testing.assert_close(full(*found), full(*expected))


def test_what_such_a_tensor_cannot_do_is_refused(tmp_path):
    x = random_sparse((9, 8, 7), 200).coalesce()
    for options in ({"holdout": 0.1}, {"init": "svd"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            genten.cp_als(in_files(x, tmp_path), 2, **options)
    x.values()[-1] = math.inf
    cell = ", ".join(map(str, x.indices()[:, -1].tolist()))
    with pytest.raises(ValueError, match=rf"inf at coordinate \({cell}\)"):
        genten.cp_als(in_files(x, tmp_path), 2)


class Expectile(Loss):
    """Squares, of which those above the model count nine times."""

    name = "expectile"
    domain = "below 100"

    def admits(self, x):
        return x < 100

    def value(self, x, m):
        return torch.where(x > m, 9, 1) * (x - m).square()


def test_a_loss(tmp_path):
    """A constant m on as many zeros as ones has the loss 9 (1 − m)² + m², which is least at 0.9."""
    x = torch.tensor([[0.0, 1], [1, 0]]).double()
    options = {"init": [torch.ones(2, 1)] * 2, "fixed_modes": [0], "tol": 1e-12}
    genten.save(genten.gcp(x, 1, loss=Expectile(), **options), tmp_path / "m.safetensors")
    model = genten.load(tmp_path / "m.safetensors")
    torch.testing.assert_close(full(*model), torch.full_like(x, 0.9))
    torch.testing.assert_close(genten.fold_in(model, x, 1, loss=Expectile()), model.factors[1])
    with pytest.raises(ValueError, match="pass it as loss"):
        genten.fold_in(model, x, 1)
    with pytest.raises(ValueError, match="the expectile loss needs every entry to be below 100"):
        genten.gcp(100 * x, 1, loss=Expectile())
