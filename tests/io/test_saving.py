import csv
import json
import os

import pytest
import safetensors.torch
import torch
from reference import entries, random_sparse, sparse

import torch_genten as genten
from torch_genten.io.text import toolbox

LABELS = {"who": ["007", "NA", "é\n", "=1+1"], "what": ["", "-3", "@x"]}


@pytest.fixture
def model():
    return genten.cp_als(random_sparse((4, 3), 9), 2, labels=LABELS, max_iter=3)


def test_a_model_comes_back_whole(tmp_path, model):
    genten.save(model, tmp_path / "m.safetensors")
    back = genten.load((tmp_path / "m.safetensors").rename(tmp_path / "any name"))
    torch.testing.assert_close(tuple(back), tuple(model), rtol=0, atol=0)
    assert vars(back) == vars(model)
    assert (back.labels, back.fit) == (LABELS, model.fit)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.bool, torch.int64, torch.float32])
def test_tensors_keep_their_dtype_and_labels(tmp_path, dtype):
    dense = torch.randint(2, (3, 4)).to(dtype).T
    for x in (dense, dense.to_sparse()):
        genten.save(x, tmp_path / "x.safetensors", labels=LABELS)
        back, labels = genten.load(tmp_path / "x.safetensors", return_labels=True)
        assert (back.layout, back.dtype, labels) == (x.layout, dtype, LABELS)
        assert torch.equal(back.to_dense(), dense)


def test_repeats_add_up_without_overflow_and_factors_may_be_shared(tmp_path):
    x = sparse(torch.zeros(2, 2).long(), torch.tensor([200, 200], dtype=torch.uint8), (1, 1))
    genten.save(x, tmp_path / "x.safetensors")
    assert entries(genten.load(tmp_path / "x.safetensors"))[2] == [400]
    factor = torch.rand(3, 2)
    genten.save((None, [factor, factor]), tmp_path / "x.safetensors")
    assert torch.equal(genten.load(tmp_path / "x.safetensors").factors[1], factor)


def write_version_1(path, **changes):
    """By the description in docs/reference/files.md, and not by our own writer."""
    tensors = {"indices": torch.tensor([[0, 1], [2, 0]]), "values": torch.tensor([5.0, 6.0])}
    metadata = {
        "format": "torch-genten",
        "format_version": "1",
        "kind": "sparse",
        "shape": "[2, 3]",
    }
    safetensors.torch.save_file(tensors, path, metadata | changes)


def test_version_1_stays_readable(tmp_path):
    write_version_1(tmp_path / "x")
    assert entries(genten.load(tmp_path / "x")) == ((2, 3), [[0, 2], [1, 0]], [5, 6])

    def as_json(item):
        return torch.tensor(list(json.dumps(item).encode()), dtype=torch.uint8)

    run = {"history": [[1, 2.0, 0.5, 0.1]], "converged": True, "method": {"solver": "cp_als"}}
    tensors = {
        "weights": torch.ones(1),
        "factors.0": torch.ones(1, 1),
        "factors.1": torch.ones(1, 1),
    }
    tensors |= {"run": as_json(run), "labels": as_json({"a": ["x"], "b": ["y"]})}
    metadata = {"format": "torch-genten", "format_version": "1", "kind": "model", "shape": "[1, 1]"}
    safetensors.torch.save_file(tensors, tmp_path / "m", metadata)
    model = genten.load(tmp_path / "m")
    assert (model.fit, model.converged, model.labels["b"]) == (0.5, True, ["y"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": "4"}, "version 4, which is newer.*upgrade"),
        ({"format": "pt"}, "not one that torch-genten wrote"),
        ({"shape": "[2, 2]"}, "index 2 is out of range"),
        ({"shape": "oops"}, "damaged"),
        ({"kind": "model"}, "damaged"),
    ],
)
def test_a_foreign_or_damaged_file_is_refused(tmp_path, change, message):
    write_version_1(tmp_path / "x", **change)
    with pytest.raises(ValueError, match=message):
        genten.load(tmp_path / "x")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, model):
    def full_disk(file, *_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "m.ktensor").write_text("old")
    monkeypatch.setattr(toolbox, "write_lines", full_disk)
    with pytest.raises(OSError, match=r"No space left on device: .*m\.ktensor"):
        genten.save(tuple(model), tmp_path / "m.ktensor")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("m.ktensor", "old")]


@pytest.mark.skipif(os.name == "nt", reason="Windows has other permissions")
def test_links_and_permissions_are_kept(tmp_path, model):
    (tmp_path / "real").touch(0o640)
    (tmp_path / "m.safetensors").symlink_to("real")
    genten.save(model, tmp_path / "m.safetensors")
    assert genten.load(tmp_path / "real").fit == model.fit
    assert os.stat(tmp_path / "real").st_mode & 0o777 == 0o640


def test_a_sparse_tensor_is_never_written_dense(tmp_path):
    with pytest.raises(ValueError, match="sparse tensor's file must end in"):
        genten.save(random_sparse((3, 3), 2), tmp_path / "x.tensor")


def test_factors_as_csv_hold_no_formulas(tmp_path, model):
    genten.save(model, tmp_path / "m.csv")
    with open(tmp_path / "m.csv", encoding="utf-8-sig", newline="") as file:
        header, weights, *rows = csv.reader(file)
    assert header == ["mode", "label", "component 1", "component 2"]
    assert list(map(float, weights[2:])) == model.weights.tolist()
    assert [row[1] for row in rows] == ["007", "NA", "é\n", "'=1+1", "", "-3", "'@x"]
    assert [list(map(float, row[2:])) for row in rows] == torch.cat(model.factors).tolist()


def test_a_dense_tensor_in_a_sparse_format_lists_no_needless_zeros(tmp_path):
    for x, count in ((torch.eye(3), 3), (torch.eye(3, 4), 4), (torch.tensor([[0, torch.nan]]), 2)):
        genten.save(x, tmp_path / "x.tns")
        found = genten.load(tmp_path / "x.tns", dtype=x.dtype)
        assert len(found.values()) == count
        torch.testing.assert_close(found.to_dense(), x, equal_nan=True)
