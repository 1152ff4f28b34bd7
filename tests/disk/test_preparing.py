"""Sorting to disk gives the tensor that sorting in memory does, from any source."""

import errno
import functools
import gzip
import os
import pickle
import shutil
import threading
from pathlib import Path

import pytest
import reference
import torch
from reference import assert_close, random_coo, random_factors, sparse
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torch_genten as genten
from torch_genten.tensors.disk import budget, reading, scratch
from torch_genten.tensors.disk.tensor import DiskTensor

SHAPE, SMALL = (30, 900, 40), "60KB"


@pytest.fixture(autouse=True)
def _scratch_in_the_tests_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def batches_of(indices, values, size=700):
    return zip(indices.split(size, 1), values.split(size), strict=True)


def assert_same(found, indices, values, shape):
    expected = sparse(indices, values.double(), shape).coalesce()
    found_indices, found_values, found_shape = found.coo()
    assert found_shape == shape
    assert torch.equal(found_indices, expected.indices())
    assert_close(found_values, expected.values())


def is_on_disk(x):
    return isinstance(x._tensor, DiskTensor)


def write_tns(path, indices, values, head="", base=1):
    rows = zip((indices + base).T.tolist(), values.tolist(), strict=True)
    text = head + "".join(f"{' '.join(map(str, cell))} {value}\n" for cell, value in rows)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


pytestmark = pytest.mark.filterwarnings("ignore:.*cannot work from the disk")


@pytest.mark.parametrize(
    ("shape", "skew"),
    [
        (SHAPE, 1),
        (SHAPE, 6),
        ((1, 3000), 1),
        ((2, 3, 1), 1),
        ((9, 8, 7, 6, 500), 2),
        ((10**6,) * 3, 9),
    ],
)
def test_batches_in_any_order_with_repeats(shape, skew, dtype, tmp_path):
    indices, values = random_coo(shape, 4000, dtype, skew)
    x = genten.prepare(
        ((*batch, shape) for batch in batches_of(indices, values)),
        folder=tmp_path / "x",
        memory=SMALL,
    )
    for found in (x, genten.load(tmp_path / "x")):
        assert (found.dtype, found.algorithm) == (dtype, "packed")
        assert_same(found, indices, values, shape)
        assert found._summed_repeats == 4000 - found.nnz
    limit = x._tensor.budget.part_entries(len(shape), sum(shape))
    assert max(part.box.nnz for part in x._tensor.stored) <= 1.25 * limit


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("rank", [1, 5, 70])
def test_mttkrp_and_its_gradients(rank, threads, device):
    if rank == 70 and os.environ["GENTEN_KERNELS"] == "triton":
        pytest.skip("the interpreter is too slow")
    torch.set_num_threads(threads)
    indices, values = random_coo(SHAPE, 1500, skew=3)
    x = genten.prepare((indices, values, SHAPE), memory="100KB").to(device)
    assert is_on_disk(x)
    factors = [factor.requires_grad_() for factor in random_factors(SHAPE, rank, device=device)]
    outs = x.mttkrp(factors, 1), reference.mttkrp(indices.to(device), values.to(device), factors, 1)
    assert_close(*outs)
    for pair in zip(
        *(torch.autograd.grad(out.sin().sum(), factors[::2]) for out in outs), strict=True
    ):
        assert_close(*pair)


@pytest.mark.parametrize("rank", [16, 200])
def test_parts_of_many_tiles_on_several_threads(rank, monkeypatch):
    # The size of a tile follows the machine's cache.
    monkeypatch.setattr("torch_genten.tensors.layouts.tiling.core_cache_bytes", lambda: 512 << 10)
    torch.set_num_threads(3)
    shape = (9000, 7000, 8000)
    indices, values = random_coo(shape, 400_000, torch.float32, skew=2)
    x = genten.prepare((indices, values, shape), memory="30MB", rank=rank)
    assert min(len(x._tensor.stored), len(x._tensor.stored[0].box.tiles.starts)) > 3
    factors = random_factors(shape, rank, torch.float32)
    for mode in range(3):
        assert_close(
            x.mttkrp(factors, mode), torch.ops.genten.mttkrp(indices, values, factors, mode)
        )


def test_the_plain_kernels_write_and_read_the_same_keys(tmp_path, monkeypatch):
    shape = (70_000, 3, 500, 1)
    indices, values = random_coo(shape, 9000)
    genten.prepare((indices, values, shape), folder=tmp_path / "cpp")
    monkeypatch.setenv("GENTEN_KERNELS", "torch")
    assert_same(genten.load(tmp_path / "cpp"), indices, values, shape)
    genten.prepare((indices, values, shape), folder=tmp_path / "plain")
    keys = (
        load_file(tmp_path / name / "part-000000.safetensors")["keys"] for name in ("cpp", "plain")
    )
    assert torch.equal(*keys)


@pytest.mark.parametrize(
    ("last", "stored"),
    [
        (255, torch.uint8),
        (-1, torch.int16),
        (2**15, torch.float32),
        (0.1, torch.float64),
        (2**24 + 1, torch.float64),
        (1e300, torch.float64),
    ],
)
def test_values_take_the_narrowest_dtype_that_changes_none(last, stored, tmp_path):
    indices, values = torch.arange(3000).expand(2, -1), torch.ones(3000, dtype=torch.float64)
    values[-1] = last
    x = genten.prepare([(indices, values)], folder=tmp_path / "x")
    assert load_file(tmp_path / "x/part-000000.safetensors")["values"].dtype == stored
    assert torch.equal(x.coo()[1], values)


def test_a_batch_may_be_any_tensor_and_may_be_overwritten():
    indices, values = random_coo(SHAPE, 900)

    def batches():
        buffer = indices[:, :300].clone(), values[:300].clone()
        yield list(buffer)
        buffer[0].copy_(indices[:, 300:600]), buffer[1].copy_(values[300:600])
        yield buffer[0].numpy(), buffer[1].numpy()
        yield indices[:, :0], values[:0]
        yield sparse(indices[:, 600:], values[600:], SHAPE)

    for memory in (None, SMALL):
        x = genten.prepare(batches(), memory=memory)
        assert is_on_disk(x) == (memory is not None)
        assert_same(x, indices, values, SHAPE)
    assert genten.prepare([(indices, values)] * 3).shape == tuple((indices.amax(1) + 1).tolist())


def test_an_empty_tensor_and_one_of_integers(tmp_path):
    indices, _ = random_coo(SHAPE, 50)
    x = genten.prepare((indices[:, :0], torch.ones(0), SHAPE), folder=tmp_path / "x")
    assert not x.mttkrp(random_factors(SHAPE, 2), 0).any()
    x = genten.prepare((indices, torch.ones(50, dtype=torch.int8), SHAPE), folder=tmp_path / "x")
    assert x.mttkrp(random_factors(SHAPE, 2, torch.float32), 0).dtype == torch.float32
    assert genten.load(tmp_path / "x").dtype == torch.int8


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "no entries, so its shape is unknown"),
        ([([[0], [-1]], [1.0])], r"in batch 0, indices\[1, 0\] is -1"),
        ([([[0], [0]], [1.0]), ([[0], [0], [0]], [1.0])], "in batch 1, there are 3 modes"),
        ([([[0], [0]], [1.0]), ([[0], [0]], [1.0, 2.0])], "in batch 1, values has 2 entries"),
        (
            [([[0], [0]], [1.0], (2, 2)), ([[0], [5]], [1.0])],
            r"in batch 1, the indices need the shape",
        ),
        (
            [([[0], [0]], [1.0]), ([[0], [0]], [1])],
            "some values are torch.float32 and some torch.int64",
        ),
        ([([[0], [2**45]], [1.0])], "only the nonzeros go to disk, and a model of rank 1"),
    ],
)
def test_a_bad_batch_leaves_nothing_behind(batches, message, tmp_path):
    given = ((torch.tensor(i), torch.tensor(v), *shape) for i, v, *shape in batches)
    with pytest.raises((ValueError, TypeError, IndexError, MemoryError), match=message):
        genten.prepare(given, folder=tmp_path / "x")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("size", "count"),
    [
        ("1.5GB", 1_500_000_000),
        ("512 MiB", 2**29),
        ("2g", 2 * 10**9),
        (1e6, 10**6),
        (70_000, 70_000),
    ],
)
def test_sizes(size, count):
    assert budget.parse_size("memory", size) == count


@pytest.mark.parametrize("size", [4, "4", "much", "-1GB", float("nan"), True, [1]])
def test_bad_sizes(size):
    with pytest.raises((ValueError, TypeError), match="memory"):
        genten.prepare(torch.ones(2, 2), memory=size)


@pytest.mark.parametrize(
    ("name", "head", "base"),
    [
        ("x.tns", "", 1),
        ("x.tns.gz", "# a comment\n", 0),
        ("x.tns", "i j k value\n", 1),
        ("x.tns", "3\n31 901 41\n", 1),
        ("x.tns", "31 901 41 3000\n", 1),
        ("x.tns", "3 9 4 7\n", 1),
        ("x.sptensor", "sptensor\n3\n30 900 40\n3000\n", 0),
    ],
)
def test_a_file_means_what_it_does_to_load(name, head, base, tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr("torch_genten.io.text.lines._BLOCK_BYTES", 2000)
    path = write_tns(tmp_path / name, *random_coo(SHAPE, 3000), head, base)
    expected = genten.load(path)
    said = [str(warning.message) for warning in recwarn]
    for options in ({}, {"memory": SMALL}, {"folder": tmp_path / "x"}):
        recwarn.clear()
        x = genten.prepare(path, **options)
        assert [str(warning.message) for warning in recwarn] == said
        assert is_on_disk(x) == bool(options)
        assert_same(x, expected.indices(), expected.values(), tuple(expected.shape))


def test_other_formats_and_several_files(tmp_path):
    indices, values = random_coo(SHAPE, 3000)
    labels = {
        name: list(map(str, range(length))) for name, length in zip("abc", SHAPE, strict=True)
    }
    paths = [tmp_path / f"{k}.safetensors" for k in range(2)]
    for path, batch in zip(paths, batches_of(indices, values, 1500), strict=True):
        genten.save((*batch, SHAPE), path, labels=labels)
    assert_same(genten.prepare(paths, folder=tmp_path / "x", memory=SMALL), indices, values, SHAPE)
    assert genten.load(tmp_path / "x", return_labels=True)[1] == labels
    (tmp_path / "m.mtx").write_text(
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 3\n"
    )
    x = genten.prepare(tmp_path / "m.mtx", folder=tmp_path / "x")
    assert x.coo()[0].T.tolist() == [[0, 1], [1, 0], [2, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 1\n2 x 1\n", "line 2: 'x' is not a number"),
        ("sptensor\n2\n2 2\n2\n1 1 1\n1 9 1\n", "line 6: index 9 is out of range for mode 1"),
        ("sptensor\n2\n2 2\n2\n0 0 1\n1 2 1\n", "line 6: index 2 is out of range for mode 1"),
        ("sptensor\n2\n2 2\n3\n1 1 1\n2 2 1\n", "the header counts 3 entries, but there are 2"),
        ("", "has no entries"),
        ("tensor\n2\n1 1\n5\n", "holds no sparse tensor"),
    ],
)
def test_a_bad_file_keeps_the_earlier_tensor(text, message, tmp_path):
    genten.prepare(torch.eye(3), folder=tmp_path / "x")
    (tmp_path / "bad.tns").write_text(text)
    with pytest.raises(ValueError, match=message):
        genten.prepare(tmp_path / "bad.tns", folder=tmp_path / "x")
    assert sorted(os.listdir(tmp_path)) == ["bad.tns", "x"]
    assert genten.load(tmp_path / "x").nnz == 3


def test_only_a_tensors_folder_is_replaced(tmp_path):
    old = genten.prepare(torch.eye(3), folder=tmp_path / "x")
    new = genten.prepare(tmp_path / "x", folder=tmp_path / "x", memory=SMALL)
    assert new.coo()[1].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="may have been replaced"):
        old.coo()
    (tmp_path / "x/notes.txt").write_text("mine")
    for name in ("x", "x/notes.txt"):
        with pytest.raises(FileExistsError, match="choose"):
            genten.prepare(torch.eye(2), folder=tmp_path / name)
    assert (tmp_path / "x/notes.txt").read_text() == "mine"
    with pytest.raises(ValueError, match="name the folder that it is in"):
        genten.load(tmp_path / "x/tensor.safetensors")


def test_a_full_disk(tmp_path, monkeypatch):
    x = *random_coo(SHAPE, 3000), SHAPE
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 1000}))
        with pytest.raises(OSError, match=r"needs about 1 MB of disk, but .* free"):
            genten.prepare(x, folder=tmp_path / "x")
    if Path("/dev/full").exists():
        full_device = functools.partial(open, "/dev/full", "r+b", 0)
        monkeypatch.setattr(scratch.tempfile, "TemporaryFile", lambda **_: full_device())
        with pytest.raises(OSError, match="No space left") as caught:
            genten.prepare(x, memory=SMALL)
        assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path))
    assert not list(tmp_path.iterdir())


def test_batches_that_do_not_fit_go_to_disk_and_say_so(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "memory_bytes", lambda: 400_000)
    indices, values = random_coo(SHAPE, 3000)
    with pytest.warns(UserWarning, match=f"goes to a scratch file in {tmp_path}"):
        x = genten.prepare(batches_of(indices, values))
    assert is_on_disk(x)
    assert not list(tmp_path.iterdir())
    assert pickle.loads(pickle.dumps(x)).nnz == x.nnz


def test_the_next_part_is_read_while_this_one_is_used(monkeypatch):
    tensor = genten.prepare((*random_coo(SHAPE, 3000), SHAPE), memory=SMALL)._tensor
    fetch, second_is_read = reading._fetched, threading.Event()

    def fetched(part, with_keys):
        arrays = fetch(part, with_keys)
        if part is tensor.stored[1]:
            second_is_read.set()
        return arrays

    monkeypatch.setattr(reading, "_fetched", fetched)
    pieces = tensor.pieces()
    next(pieces)
    assert second_is_read.wait(60)


def spoil(path, change):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    change(tensors, metadata)
    path.unlink()
    save_file(tensors, path, metadata)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("part-000001", lambda t, _: t["keys"].fill_(255)),
        ("part-000001", lambda t, _: t.update(keys=t["keys"][:-1].clone())),
        ("part-000001", lambda t, _: t.update(values=t["values"].long())),
        ("part-000001", lambda t, _: t["tile_starts"].add_(1)),
        ("part-000001", lambda t, _: t.pop("facts")),
        ("part-000001", lambda _, m: m.update(shape="[30, 9000, 40]")),
        ("tensor", lambda t, _: t["rows.1"].mul_(2)),
        ("tensor", lambda t, _: t.update({"rows.1": t["rows.1"][:5].clone()})),
        ("tensor", lambda _, m: m.update(shape="[3, 900, 40]")),
    ],
)
def test_a_damaged_folder_is_refused(name, change, tmp_path):
    genten.prepare((*random_coo(SHAPE, 1000), SHAPE), folder=tmp_path / "x", memory=SMALL)
    spoil(tmp_path / f"x/{name}.safetensors", change)
    with pytest.raises(ValueError, match="damaged"):
        genten.load(tmp_path / "x").mttkrp(random_factors(SHAPE, 2), 0)


def test_a_lost_part_is_noticed_at_once(tmp_path):
    genten.prepare((*random_coo(SHAPE, 1000), SHAPE), folder=tmp_path / "x", memory=SMALL)
    (tmp_path / "x/part-000002.safetensors").unlink()
    with pytest.raises(FileNotFoundError, match="part-000002"):
        genten.load(tmp_path / "x")
