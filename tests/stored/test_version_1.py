"""What users stored must open in every later release. Never write these files anew.

They hold a 4 x 5 x 3 tensor of ones, two iterations of each solver on it at rank 2 from seed 0, and
a compressed convolution with one input and its output.
"""

import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch
from reference import entries, full

import torch_genten as genten

FOLDER = Path(__file__).with_name("version_1")
CELLS = [[i, j, k] for i in range(4) for j in range(5) for k in range(3) if (i + j * k) % 3 == 0]
RUNS = {
    "als": (genten.cp_als, {}),
    "nonnegative": (genten.cp_als, {"nonnegative": True, "l2": 0.01}),
    "holdout": (genten.cp_complete, {"holdout": 0.2}),
    "poisson": (genten.gcp, {}),
    "sampled": (genten.gcp, {"loss": "bernoulli"}),
}


@pytest.fixture
def x():
    return genten.load(FOLDER / "tensor.safetensors")


def unpickled(name):
    return pickle.loads((FOLDER / name).read_bytes())


def test_tensors():
    x, labels = genten.load(FOLDER / "tensor.safetensors", return_labels=True)
    assert entries(x) == ((4, 5, 3), CELLS, [1] * len(CELLS))
    assert labels == {"a": list("wxyz"), "b": list("01234"), "c": ["", "é", "="]}
    assert torch.equal(genten.load(FOLDER / "dense.safetensors"), x.to_dense())
    indices, values, shape = unpickled("prepared.pickle").coo()
    assert (shape, indices.T.tolist(), values.tolist()) == entries(x)


def test_models(x):
    for model in (genten.load(FOLDER / "als.safetensors"), unpickled("model.pickle")):
        error = (full(*model) - x.to_dense()).norm() / len(CELLS) ** 0.5
        assert model.fit == pytest.approx(1 - error.item())
        assert [record.iteration for record in model.history] == [1, 2]


@pytest.mark.parametrize("name", RUNS)
def test_checkpoints_resume(x, name, tmp_path):
    (solve, options), path = RUNS[name], tmp_path / "checkpoint"
    path.write_bytes((FOLDER / f"{name}.safetensors").read_bytes())
    before = genten.load(path).history
    after = solve(x, 2, max_iter=3, tol=0, checkpoint=path, resume=True, **options).history
    assert (after[:2], len(after)) == (before, 3)
    assert after[2].loss <= before[1].loss + 1e-9


@pytest.mark.parametrize("name", RUNS)
def test_checkpoints_refuse_another_tensor_with_the_same_count_and_norm(x, name, tmp_path):
    (solve, options), path = RUNS[name], tmp_path / "checkpoint"
    path.write_bytes((FOLDER / f"{name}.safetensors").read_bytes())
    with pytest.raises(ValueError, match="from another tensor or loss function: it records"):
        solve(x.to_dense().flip(1).to_sparse(), 2, checkpoint=path, resume=True, **options)


@pytest.mark.parametrize("name", ["als", "nonnegative"])
@pytest.mark.parametrize("accelerate", [None, True])
def test_least_squares_resumes_as_plain_als(x, name, accelerate, tmp_path):
    options, path = RUNS[name][1] | {"max_iter": 12, "tol": 0}, tmp_path / "checkpoint"
    path.write_bytes((FOLDER / f"{name}.safetensors").read_bytes())
    model = genten.cp_als(x, 2, checkpoint=path, resume=True, accelerate=accelerate, **options)
    expected = genten.cp_als(x, 2, init="random", seed=0, accelerate=False, **options)
    torch.testing.assert_close(tuple(model), tuple(expected), rtol=1e-9, atol=1e-9)


def test_a_compressed_network():
    state = safetensors.torch.load_file(FOLDER / "network.safetensors")
    given, expected = state.pop("input"), state.pop("output")
    network = torch.nn.Sequential(torch.nn.Conv2d(4, 6, 3, groups=2), torch.nn.Linear(8, 8))
    torch.testing.assert_close(genten.nn.load_compressed(network, state)(given), expected)


@pytest.mark.parametrize(
    ("name", "losses"),
    [
        ("holdout", [1.00559e-4, 3.5452e-5, 1.22242e-5]),
        ("poisson", [33.349748371691106, 32.88602299703465, 32.88602144391904]),
        ("sampled", [9.27198227695331, 9.27198227695331, 9.098321859473685]),
    ],
)
def test_checkpoints_resume_by_the_method_that_they_began_with(x, name, losses, tmp_path):
    """The losses are those that the first release itself goes on to."""
    (solve, options), path = RUNS[name], tmp_path / "checkpoint"
    path.write_bytes((FOLDER / f"{name}.safetensors").read_bytes())
    for max_iter in (3, 5):
        model = solve(x, 2, max_iter=max_iter, tol=0, checkpoint=path, resume=True, **options)
    tolerance = 1e-4 if name == "holdout" else 1e-9
    assert [record.loss for record in model.history[2:]] == pytest.approx(losses, rel=tolerance)
