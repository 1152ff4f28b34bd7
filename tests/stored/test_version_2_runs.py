"""The runs and pickles of the release with format version 2. Never write these files anew.

Each checkpoint in `runs/` holds the first three iterations of a run on `counts.safetensors`, at
rank 2 from seed 0. `losses.json` has the losses that the same release reached in five.
"""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from reference import full

import torch_genten as genten
from torch_genten.cli import main
from torch_genten.solvers.gcp import quasi_newton

FOLDER = Path(__file__).with_name("version_2") / "runs"
START = [torch.arange(1.0, 2 * n + 1).view(n, 2).sin().add(1.5).double() for n in (6, 5, 4)]
NONNEGATIVE_SQUARES = {"loss": "gaussian", "unstored": "missing", "nonnegative": True, "l2": 0.1}
RUNS = {
    "als": (genten.cp_als, {"restarts": 2}),
    "nonnegative": (genten.cp_als, {"nonnegative": [0, 2], "l2": 0.1}),
    "fixed": (genten.cp_als, {"init": START, "fixed_modes": [1], "l2": 0.1}),
    "missing": (genten.cp_als, {"missing": [[0, 1], [2, 3], [1, 2]], "holdout": 0.2}),
    "learned": (genten.cp_complete, {"holdout": 0.2}),
    "penalised": (genten.cp_complete, {"l2": 0.1, "nonnegative": True}),
    "poisson": (genten.gcp, {"holdout": 0.2, "l2": 0.1}),
    "gamma": (genten.gcp, {"loss": "gamma", "unstored": "missing", "l2": 0.1}),
    "squares": (genten.gcp, NONNEGATIVE_SQUARES),
    "sampled": (genten.gcp, NONNEGATIVE_SQUARES),
}
COMPARISON = "--rank 1,2 --restarts 2 --holdout 0.2 --tol 0 --json"

pytestmark = pytest.mark.filterwarnings("ignore:.*(collapsed|cancel each other)")


@pytest.fixture
def x():
    return genten.load(FOLDER / "counts.safetensors")


def stored_json(name):
    return json.loads((FOLDER / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on_as_its_own_release_would(x, name, tmp_path, monkeypatch):
    if name == "sampled":
        monkeypatch.setattr(quasi_newton, "_MAX_ENTRIES", 0)
    solve, options = RUNS[name]
    path = shutil.copy(FOLDER / f"{name}.safetensors", tmp_path)
    # The second call resumes from a file that the first has written anew.
    for max_iter in (4, 5):
        model = solve(x, 2, max_iter=max_iter, tol=0, checkpoint=path, resume=True, **options)
    losses = [record.loss for record in model.history]
    assert losses == pytest.approx(stored_json("losses.json")[name], rel=1e-6)


def test_a_comparison_of_ranks_resumes_each_start_from_its_own_file(tmp_path, capsys):
    for path in FOLDER.glob("compared-*"):
        shutil.copy(path, tmp_path)
    files = [str(FOLDER / "counts.safetensors"), "--checkpoint", f"{tmp_path}/compared.safetensors"]
    assert main(["cp", *files, *COMPARISON.split(), "--resume", "--max-iter", "5"]) == 0
    found = [rank["held_out"] for rank in json.loads(capsys.readouterr().out)["ranks"]]
    assert found == pytest.approx(stored_json("losses.json")["compared"])


@pytest.mark.parametrize("name", ["nonnegative", "learned", "poisson"])
def test_a_model_keeps_its_loss_constraints_and_prior(x, name):
    pickled = pickle.loads((FOLDER / "models.pickle").read_bytes())[name]
    saved = torch.load(FOLDER / "models.pt")[name]
    expected = torch.tensor(stored_json("rows.json")[name], dtype=torch.float64)
    for model in (genten.load(FOLDER / f"{name}.safetensors"), pickled, saved):
        torch.testing.assert_close(genten.fold_in(model, x, 0), expected)


def test_a_pickled_stream_with_its_labels_and_transform():
    stored = pickle.loads((FOLDER / "stream.pickle").read_bytes())
    model = stored["model"]
    assert model.labels == {"shop": ["a", "b"], "day": ["mon", "tue"]}
    assert model.transform["log1p"]
    assert model.history[-1] == stored["record"]
    torch.testing.assert_close(model.new_slices, stored["new_slices"])
    table = {"shop": ["a", "b"], "day": ["wed", "wed"], "n": [1, 3]}
    later = genten.update(model, genten.from_table(table, ["shop", "day"], value="n")[0], "day")
    torch.testing.assert_close(full(*later), stored["later"])


def test_a_pickled_prepared_tensor(x):
    indices, values, shape = pickle.loads((FOLDER / "prepared.pickle").read_bytes()).coo()
    torch.testing.assert_close((indices, values, shape), (x.indices(), x.values(), tuple(x.shape)))


def test_pickled_functions():
    functions = pickle.loads((FOLDER / "functions.pickle").read_bytes())
    for name, function in functions.items():
        assert function is getattr(genten, name, None) or function is getattr(genten.nn, name)


def test_a_pickled_network_with_its_report():
    stored = torch.load(FOLDER / "network.pt", weights_only=False)
    torch.testing.assert_close(stored["network"](stored["input"]), stored["output"])
    assert str(stored["report"]) == stored["text"]
    torch.testing.assert_close(stored["embedding"](stored["cells"]), stored["scores"])
