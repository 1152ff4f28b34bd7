"""Damaged input must give the right answer or a clear error. FUZZ_SECONDS prolongs it."""

import itertools
import json
import math
import os
import pickle
import random
import re
import struct
import time

import numpy as np
import openpyxl
import pytest
import reference
import scipy.io
import scipy.sparse
import torch

import torch_genten as genten

SECONDS = float(os.environ.get("FUZZ_SECONDS", "0"))
CLEAR = (ValueError, TypeError, IndexError, MemoryError)
PIECES = [
    *(bytes([byte]) for byte in b'0129 \t\n\r,;#%/.eE+-"x\0\xff'),
    *(
        b"nan",
        b"inf",
        b"1e999",
        b"1e-999",
        b"9" * 19,
        b"9" * 30,
        b"\xef\xbb\xbf",
        b"\r\n",
        b"matrix",
    ),
]
pytestmark = pytest.mark.filterwarnings("ignore")


def rounds(quick=400):
    """Each round has a seed of its own, which a failure prints."""
    deadline = time.monotonic() + SECONDS
    for seed in itertools.count():
        if seed >= quick and time.monotonic() > deadline:
            print(seed, "rounds")
            return
        torch.manual_seed(seed)
        generator = random.Random(seed)
        generator.number = seed
        yield generator


def damage(data, chance):
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, size = chance.randrange(len(data) + 1), chance.choice([0, 0, 1, 1, 3, 20])
        piece = chance.choice(
            [*PIECES, b"", chance.randbytes(size), data[chance.randrange(at + 1) : at]]
        )
        data = data[:at] + piece + data[at + size :]
    return data


def plain_tns(data):
    """The entries of a file that `load` took, by Python's own parser."""
    text = data.decode("utf-8-sig", "replace")
    lines = [re.split("#|%|//", line)[0] for line in re.split("\r\n|\r|\n", text)]
    rows = [fields for line in lines if (fields := re.findall(r"[^ \t,;]+", line))]
    rows = rows[not any(field[0].isdigit() for field in rows[0]) :]
    rows = list(itertools.dropwhile(lambda row: len(row) != len(rows[-1]), rows))  # the sizes
    cells = [[int(f) if f.isdigit() else int(float(f)) for f in row[:-1]] for row in rows]
    base, sums = int(min(map(min, cells)) > 0), {}
    for cell, row in zip(cells, rows, strict=True):
        key = tuple(index - base for index in cell)
        sums[key] = sums.get(key, 0) + float(row[-1])
    return dict(sorted(sums.items()))


def test_tns_files(tmp_path):
    for chance in rounds():
        clean = b"# c\n1 2 3 1.5\n4 1.0 2 -2e1\n\n2 2 2 7\n".replace(
            b" ", chance.choice([b" ", b",", b"; "])
        )
        (tmp_path / "x").write_bytes(data := damage(clean, chance))
        try:
            x = genten.load(tmp_path / "x")
        except ValueError as error:
            assert str(tmp_path) in str(error), data  # noqa: PT017
            continue
        indices, values, _ = (
            x.coo() if isinstance(x, genten.PreparedTensor) else (x.indices(), x.values(), 0)
        )
        expected = plain_tns(data)
        assert list(map(tuple, indices.T.tolist())) == list(expected), data
        assert values.tolist() == pytest.approx(list(expected.values()), nan_ok=True), data


def test_files_with_headers(tmp_path):
    x = reference.random_sparse((2, 3, 2), 5).coalesce()
    model = genten.cp_als(x, 2, max_iter=1, checkpoint=tmp_path / "checkpoint")
    for item, suffix in itertools.product(
        (x, x.to_dense(), model), (".txt", ".txt.gz", ".safetensors")
    ):
        genten.save(item, tmp_path / f"{id(item)}{suffix}", labels=[range(n) for n in x.shape])
    past_torch = (2**21 + 1, 2**21, 2**21)
    prepared = genten.prepare((x.indices(), x.values(), past_torch), algorithm="blocked")
    genten.save(prepared, tmp_path / "prepared.safetensors")
    samples = sorted(path.read_bytes() for path in tmp_path.iterdir())
    load_damaged(tmp_path, samples)


def test_other_programs_files(tmp_path):
    dense = np.arange(6.0).reshape(2, 3)
    np.save(tmp_path / "dense.npy", dense)
    scipy.sparse.save_npz(tmp_path / "csr.npz", scipy.sparse.csr_array(dense), compressed=False)
    samples = [
        *sorted(path.read_bytes() for path in tmp_path.iterdir()),
        b"%%MatrixMarket matrix coordinate pattern symmetric\n%\n3 3 2\n1 1\n3 2\n",
        b"%%MatrixMarket tensor coordinate real general\n3 3 2 2\n1 1 1 5\n3 2 2 -1\n",
        b"%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n3\n",
        b"matrix\n2\n2 2\n1\n2\n3\n4\n",
        b"3 2\n2 3 4\n1 1 1 0.5\n2 2 3 7\n",
        struct.pack("<iQQ8I2f", 0, 4, 4, 2, 3, 3, 2, 0, 2, 1, 1, 0.5, 7),  # SPLATT
        struct.pack("<4sII5QHId", b"sptn", 2, 64, 3, 3, 16, 32, 1, 2, 1, 0.5),  # GenTen
        struct.pack("<4sII3Q2f", b"dntn", 2, 32, 2, 1, 2, 0.5, 7),
    ]
    load_damaged(tmp_path, samples, quick=1000)


def test_tucker_models_and_streams(tmp_path):
    x = torch.rand(2, 3, 2)
    genten.save(
        genten.tucker(x, 2, max_iter=1, labels=[range(n) for n in x.shape]),
        tmp_path / "t.safetensors",
    )
    load_damaged(tmp_path, [(tmp_path / "t.safetensors").read_bytes()])
    genten.save(genten.update(genten.cp_als(x, 1), x, 2, 0.5), tmp_path / "s.safetensors")
    stream = (tmp_path / "s.safetensors").read_bytes()
    for chance in rounds(100):
        data = bytearray(stream)
        data[chance.randrange(stream.index(b'"stream"'), len(data))] = chance.choice(b'019-.e[]," ')
        (tmp_path / "x").write_bytes(data)
        try:
            model = genten.update(genten.load(tmp_path / "x"), x, 2, max_iter=1)
        except ValueError:
            continue
        assert model._shape == (2, 3, 6)


def test_mat_files(tmp_path):
    scipy.io.savemat(tmp_path / "dense.mat", {"x": np.eye(2)})
    scipy.io.savemat(tmp_path / "sparse.mat", {"x": scipy.sparse.eye_array(2)})
    load_damaged(tmp_path, sorted(path.read_bytes() for path in tmp_path.iterdir()), quick=8)


def load_damaged(tmp_path, samples, quick=400):
    for chance in rounds(quick):
        (tmp_path / "x").write_bytes(data := damage(chance.choice(samples), chance))
        try:
            found = genten.load(tmp_path / "x")
        except ValueError as error:
            assert str(tmp_path) in str(error), data  # noqa: PT017
            continue
        if isinstance(found, genten.CPModel):
            assert {factor.shape[1] for factor in found.factors} == {len(found.weights)}, data
        elif hasattr(found, "core"):
            assert [factor.shape[1] for factor in found.factors] == list(found.core.shape), data
        elif isinstance(found, genten.PreparedTensor):
            indices, _, shape = found.coo()
            assert ((indices >= 0) & (torch.tensor(shape) > indices.T).T).all(), data
        elif found.is_sparse:
            torch.sparse_coo_tensor(
                found.indices(),
                found.values(),
                found.shape,
                is_coalesced=True,
                check_invariants=True,
            )


def test_tables(tmp_path):
    for chance in rounds():
        clean = 'title\na,b,v\nx,1,1\n"y,""z",2,1\né,3,1\n'.encode().replace(
            b",", chance.choice([b",", b"\t", b";"])
        )
        (tmp_path / "x").write_bytes(data := damage(clean, chance))
        try:
            x, labels = genten.from_table(
                tmp_path / "x", ["a", "b"], value=chance.choice(["v", None])
            )
        except ValueError as error:
            assert str(tmp_path) in str(error), data  # noqa: PT017
            continue
        assert tuple(map(len, labels.values())) == tuple(x.shape), data
        assert [len(row.unique()) for row in x.indices()] == list(x.shape), data


def test_shaped_tables(tmp_path):
    rows = [["x", "2024-01-31 10:05", 1], ["y", "2024-02-01T23:00:00Z", 2.5], ["x", "1/13/24", ""]]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    samples = [
        (tmp_path / "t.xlsx").read_bytes(),
        "\n".join(json.dumps(dict(zip("abc", row, strict=True))) for row in rows).encode(),
        *("\n".join(d.join(map(str, row)) for row in rows).encode() for d in ("::", ",", ";")),
    ]
    for chance in rounds():
        (tmp_path / "x").write_bytes(data := damage(chance.choice(samples), chance))
        modes = [1, chance.choice(["2", "2:hour", "2:week", "2:date", "2:month"])]
        options = chance.choice([{"value": 3}, {"wide": "w"}, {"date_order": "mdy"}])
        try:
            x, labels = genten.from_table(tmp_path / "x", modes, skip_missing=True, **options)
        except ValueError as error:
            assert str(tmp_path) in str(error), data  # noqa: PT017
            continue
        assert tuple(map(len, labels.values())) == tuple(x.shape), data
        assert x.values().isfinite().all(), data


def spoil(item, chance):
    if isinstance(item, list | tuple) and item:
        at = chance.randrange(len(item))
        changed = [*item[:at], spoil(item[at], chance), *item[at + 1 :]]
        return chance.choice([changed, changed, changed, item[:at], [*item, item[at]]])
    if not torch.is_tensor(item):
        return chance.choice([-1, 0, 1, 5, -9, 2**31, 2**62])
    changes = [
        lambda t: t[1:],
        lambda t: t[..., 1:],
        lambda t: t[None],
        lambda t: t.flatten(),
        lambda t: t.t() if t.dim() < 3 else t,
        lambda t: t.flip(-1),
        lambda t: t[..., :1].expand(t.shape),
        lambda t: t._neg_view(),
        lambda t: t + chance.choice([-1, 1, 3, 2**31 - 2]),
        lambda t: t.to(
            chance.choice([torch.bool, torch.int16, torch.int32, torch.float32, torch.complex64])
        ),
        lambda t: t.to_sparse(),
    ]
    return chance.choice(changes)(item) if item.dim() and item.layout == torch.strided else item


def operands(chance):
    shape = [chance.randint(1, 5) for _ in range(chance.randint(2, 4))]
    indices, values = reference.random_coo(shape, chance.choice([0, 1, 9, 300]))
    factors = reference.random_factors(shape, chance.choice([1, 3, 17]))
    return indices, values, factors, chance.randrange(len(shape)), factors[0][0].clone(), shape


def test_operator_arguments():
    ops = torch.ops.genten

    def of_tensor(x, *rest):
        x = x.to_sparse()
        return reference.mttkrp(x._indices(), x._values(), *rest)

    for chance in rounds(1500):
        indices, values, factors, mode, weights, shape = operands(chance)
        x = reference.sparse(indices, values, shape)
        operator, plain, arguments = chance.choice(
            [
                (
                    ops.mttkrp.coo,
                    lambda *a: reference.mttkrp(*a[:5]),
                    [indices, values, factors, mode, weights, indices[mode].argsort()],
                ),
                (ops.mttkrp.coo, reference.mttkrp, [indices, values, factors, mode, weights]),
                (
                    ops.mttkrp.default,
                    of_tensor,
                    [chance.choice([x, x.to_dense()]), factors, mode, weights],
                ),
                (ops.cp_values.default, reference.cp_values, [indices, factors, weights]),
                (
                    genten.prepare(x).mttkrp,
                    lambda *a, x=x: of_tensor(x, *a),
                    [factors, mode, weights],
                ),
            ]
        )
        at = chance.randrange(len(arguments))
        arguments[at] = spoil(arguments[at], chance)
        try:
            found = operator(*arguments)
        except CLEAR:
            continue
        torch.testing.assert_close(
            found, plain(*arguments), rtol=1e-6, atol=1e-3, msg=f"round {chance.number}"
        )


def test_pickled_prepared_tensors():
    """This damages the contents. Damage to the bytes is for pickle and torch to catch."""
    for chance in rounds():
        indices, values, *_, shape = operands(chance)
        prepared = genten.prepare(
            (indices, values, shape), algorithm=chance.choice(reference.ALGORITHMS)
        )
        restore, arguments = pickle.loads(pickle.dumps(prepared.__reduce__()))
        arguments, at = list(arguments), chance.randrange(len(arguments))
        arguments[at] = spoil(arguments[at], chance)
        try:
            found = restore(*arguments)
        except CLEAR:
            continue
        if math.prod(found.shape) < 1e6:
            factors = reference.random_factors(found.shape, 2)
            expected = reference.mttkrp(*arguments[:2], factors, 0)
            torch.testing.assert_close(found.mttkrp(factors, 0), expected, rtol=1e-6, atol=1e-3)
