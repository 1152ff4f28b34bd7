import gzip
import re

import pytest

import torch_genten as genten
from torch_genten.io import tns

TEXT = "# a comment\n2 1 3 1.5\n\n1 2 1 -2e-1  # another\n2 1 3 1\n"


def entries(x):
    return tuple(x.shape), x.indices().T.tolist(), x.values().tolist()


@pytest.mark.parametrize(
    "contents",
    [
        TEXT.encode(),
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("utf-16"),
        TEXT.replace(" ", "\t ").rstrip().encode(),
        TEXT.replace("another", "é").encode("latin-1"),
        b"1 0 2 2.5\n0 1.0e+00 0 -0.2\n",
    ],
    ids=["plain", "gzip", "crlf bom", "utf-16", "tabs", "latin-1", "from zero"],
)
def test_forms_of_one_tensor(tmp_path, contents):
    (tmp_path / "x.tns").write_bytes(contents)
    x = genten.load(tmp_path / "x.tns")
    assert entries(x) == ((2, 2, 3), [[0, 1, 0], [1, 0, 2]], [-0.2, 2.5])


def test_a_shape_too_large_for_torch_is_prepared(tmp_path):
    (tmp_path / "x.tns").write_text("100000 100000 100000 100000 3\n1 1 1 1 4\n")
    x = genten.load(tmp_path / "x.tns")
    assert (type(x), x.shape) == (genten.PreparedTensor, (100_000,) * 4)
    assert genten.cp_als(x, 2, init="svd").weights.tolist() == pytest.approx([4, 3])


@pytest.mark.parametrize("chunk", [1, 30, 1 << 20])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2 3", "found 3 fields, but the lines before it have 4"),
        ("1 2 3 4 5", "found 5 fields"),
        ("1 -2 3 4", "index -2 must be a whole number"),
        ("1 2.5 3 4", "index 2.5 must be a whole number"),
        ("1 nan 3 4", "index nan must be a whole number"),
        ("1 9007199254740993 3 4", "index 9007199254740993 must be a whole number"),
        ("1 2 3 4,5", "'4,5' is not a number"),
    ],
)
def test_a_bad_line_is_named(tmp_path, monkeypatch, chunk, line, message):
    monkeypatch.setattr(tns, "_CHUNK_CHARACTERS", chunk)
    (tmp_path / "x.tns").write_text(f"{TEXT}{line}\n{TEXT}")
    with pytest.raises(ValueError, match=re.escape(f"x.tns, line 6: {message}")):
        genten.load(tmp_path / "x.tns")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"", "has no entries"),
        (b"# nothing\n", "has no entries"),
        (b"1 2.0\n", "line 1: found 2 fields, but an entry needs"),
        (b"sptensor\n3\n", "line 1: 'sptensor' is not a number"),
        (gzip.compress(TEXT.encode())[:-9], "cut off"),
    ],
)
def test_a_bad_file_is_named(tmp_path, contents, message):
    (tmp_path / "x.tns").write_bytes(contents)
    with pytest.raises(ValueError, match=f"x.tns.*{message}"):
        genten.load(tmp_path / "x.tns")
