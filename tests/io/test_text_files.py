import gzip
import importlib.util
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
import pyttb
import torch
from reference import entries, full, known_start, random_factors, random_sparse, real_data

import torch_genten as genten
from torch_genten.io.text import lines

TEXT = "# a comment\n2 1 3 1.5\n\n1 2 1 -2e-1  # another\n2 1 3 1\n"
SPTENSOR = "// made by hand\nsptensor\n3\n2 2 3\n3\n" + TEXT
KTENSOR = "ktensor\n2\n1 2\n2\n3 4\nmatrix\n2\n1 2\n1 0\nmatrix\n2\n2 2\n1 2\n3 4\n"


@pytest.fixture(params=[3, 1 << 22], ids=["tiny blocks", "one block"])
def load(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK_BYTES", request.param)

    def run(contents, **options):
        (tmp_path / "x.tns").write_bytes(
            contents.encode() if isinstance(contents, str) else contents
        )
        return genten.load(tmp_path / "x.tns", **options)

    return run


FORMS = {
    "plain": str.encode,
    "gzip": lambda t: gzip.compress(t.encode()),
    "crlf bom": lambda t: t.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 cr": lambda t: t.replace("\n", "\r").encode("utf-16"),
    "utf-16 without bom": lambda t: t.encode("utf-16-be"),
    "tabs": lambda t: t.replace(" ", "\t ").rstrip().encode(),
    "commas": lambda t: re.sub(r"(?<=\d) (?=[-\d])", ", ", t).encode(),
    "semicolons": lambda t: re.sub(r"(?<=\d) (?=[-\d])", ";", t).encode(),
    "latin-1": lambda t: ("# é\n" + t).encode("latin-1"),
    "real indices": lambda t: t.replace("2 1 3", "2.0e+000 +1 3.").encode(),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_files_as_people_save_them(load, form):
    for clean in (TEXT, SPTENSOR, "i j k value\n" + TEXT, "1 0 2 2.5\n0 1 0 -0.2\n"):
        assert entries(load(form(clean))) == ((2, 2, 3), [[0, 1, 0], [1, 0, 2]], [-0.2, 2.5])
    assert full(*load(form(KTENSOR))).tolist() == [[3, 9]]
    assert load(form("tensor\n2\n2 2\n1 2\n3 4\n")).tolist() == [[1, 3], [2, 4]]


def test_column_names_may_hold_numbers(load):
    assert entries(load("mode 1;mode 2;value\n1;2;5\n")) == ((1, 2), [[0, 1]], [5])


def test_the_first_index(load):
    header = "sptensor{}\n2\n3 3\n1\n1 2 5\n"
    assert entries(load(header.format(" indices-start-at-zero")))[1] == [[1, 2]]
    assert entries(load(header.format(" indices-start-at-one")))[1] == [[0, 1]]
    assert entries(load(header.format(" indices-start-at-one"), index_base=0))[1] == [[1, 2]]
    with pytest.warns(UserWarning, match="does not say whether"):
        assert entries(load(header.format("")))[1] == [[0, 1]]
    with warnings.catch_warnings(action="error"):
        assert entries(load("sptensor\n2\n3 3\n1\n1 3 5\n"))[1] == [[0, 2]]
    assert entries(load("1 2 5\n", index_base=0)) == ((2, 3), [[1, 2]], [5])


def test_options(load):
    for rule, value in {"sum": 2.5, "mean": 1.25, "max": 1.5}.items():
        assert load(TEXT, duplicates=rule).values().tolist() == [-0.2, value]
    with pytest.raises(ValueError, match=r"line 2: coordinate \(2, 1, 3\) occurs more than once"):
        load(TEXT, duplicates="error")
    x, labels = load(TEXT, shape=(4, 4, 4), dtype=torch.float32, return_labels=True)
    assert (x.shape, x.dtype, labels) == ((4, 4, 4), torch.float32, None)
    assert load("# nothing", shape=(2, 3))._nnz() == 0
    with pytest.raises(ValueError, match="line 2: index 3 is out of range for mode 2"):
        load(TEXT, shape=(2, 2, 2))
    with pytest.raises(ValueError, match=r"beyond the range of torch\.float32"):
        load("1 1 1e300\n", dtype=torch.float32)


def test_a_shape_too_large_for_torch_loads_decomposes_and_saves(load, tmp_path):
    x = load("100000 100000 100000 100000 3\n1 1 1 1 4\n")
    assert (type(x), x.shape) == (genten.PreparedTensor, (100_000,) * 4)
    assert genten.cp_als(x, 2, init="svd").weights.tolist() == pytest.approx([4, 3])
    for name in ("y.tns", "y.safetensors"):
        genten.save(x, tmp_path / name)
        assert genten.load(tmp_path / name).coo()[0].tolist() == [[0, 99_999]] * 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2 3", "found 3 fields, but an entry here has 3 indices and a value"),
        ("1 2 3 4 5", "found 5 fields"),
        ("1 -2 3 4", "index -2 must be a whole number"),
        ("1 2.5 3 4", "index 2.5 must be a whole number"),
        ("1 nan 3 4", "index nan must be a whole number"),
        ("1 99999999999999999999 3 4", "index 99999999999999999999 must be a whole number"),
        ("1 2 3 4,5", "'4,5' is not a number; write it with a decimal point"),
        ("1 2 3-4", "'3-4' is not a number"),
        ("1 2 3 1e999", "1e999 is beyond the range of float64"),
    ],
)
def test_a_bad_line_is_named(load, line, message):
    with pytest.raises(ValueError, match=re.escape(f"x.tns, line 6: {message}")):
        load(f"{TEXT}{line}\n{TEXT}".replace("\n", "\r\n"))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "has no entries"),
        ("# nothing\n", "has no entries"),
        ("1 2.0\n", "line 1: found 2 fields, but an entry needs"),
        ("1 2 3 4,5\n", "line 1: '4,5' is not a number"),
        ("1,2,3\n1,,3\n", "line 2: field 2 is empty"),
        ("who\twhat\nann\tran\n", "line 2: 'ann' is not a number.*--modes"),
        ("#\n;,2,3,1.5\n\n4,1,2,7\n", "line 2: ';,2,3,1.5' is neither an entry nor a name"),
        (";+;,3,1.5\n4,1,2\n", "line 1: .* is neither an entry nor a name"),
        ("1 " * 100, "line 1: found 100 fields"),
        ("sptensor\n3\n", "line 3: expected the lengths of 3 modes, but found the end"),
        ("sptensor\n2\n2 2\n1000000000000\n1 2 3\n", "line 4: the header counts 1,000,000,000,000"),
        ("sptensor\n2\n2 2\n2\n1 2 3\n\n1 7 3\n", "line 7: index 7 is out of range for mode 1"),
        ("tensor\n2\n2 1000000000000\n1\n", "line 3: .* cells, but there are 1 values"),
        (KTENSOR[:-4], "line 14: expected a row of 2 values, but found the end"),
        (KTENSOR.replace("1 0", "1 x"), "line 9: 'x' is not a number"),
        (KTENSOR + "5 6\n", "line 15: there is more"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], r"line \d+: the gzip stream is cut off"),
    ],
)
def test_a_bad_file_is_named(load, contents, message):
    with pytest.raises(ValueError, match=f"x.tns.*{message}"):
        load(contents)


def test_a_line_with_no_end(tmp_path):
    (tmp_path / "x.gz").write_bytes(gzip.compress(b"1" * (1 << 20), 1) * 1000)
    with pytest.raises(ValueError, match="line 1: the line is longer than the limit of 64 MiB"):
        genten.load(tmp_path / "x.gz")


def test_a_lost_shape_or_lost_labels_are_warned_of(tmp_path):
    x = torch.tensor([[1.0, 0], [0, 0]]).to_sparse()
    with pytest.warns(UserWarning, match=r"will be read back as \(1, 1\)"):
        genten.save(x, tmp_path / "x.tns")
    with pytest.warns(UserWarning, match="cannot hold the labels"):
        genten.save(x, tmp_path / "x.sptensor", labels=[["a", "b"], ["c", "d"]])


@pytest.fixture
def samples():
    x = random_sparse((4, 3, 5), 40).coalesce()
    return x, x.to_dense(), (torch.rand(2).double(), random_factors(x.shape, 2))


def test_exchange_with_pyttb(tmp_path, samples):
    path, (x, dense, model) = tmp_path / "x.txt", samples
    for ours, expected in ((x, dense), (dense, dense), (model, full(*model))):
        genten.save(ours, path)
        theirs = pyttb.import_data(str(path))
        np.testing.assert_allclose(theirs.full().data, expected, rtol=1e-14)
        pyttb.export_data(theirs, str(path))
        back = genten.load(path)
        torch.testing.assert_close(
            full(*back) if ours is model else back.to_dense(), expected, rtol=1e-14, atol=0
        )


@pytest.mark.skipif(not importlib.util.find_spec("pygenten"), reason="needs pygenten")
def test_exchange_with_genten(tmp_path, samples):
    x, dense, model = samples
    for item, name in ((x, "a.sptensor"), (dense, "a.tensor"), (model, "a.ktensor"), (x, "a.tns")):
        genten.save(item, tmp_path / name)
    assert (tmp_path / "a.sptensor").read_text().startswith("sptensor\n")  # as its programs need
    # In a process of its own, since it brings a second OpenMP runtime.
    code = """
import pygenten as gt
for kind, name in [("sptensor",) * 2, ("tensor",) * 2, ("ktensor",) * 2, ("sptensor", "tns")]:
    options = {"index_base": 1} if kind == "sptensor" else {}
    item = getattr(gt, f"import_{kind}")(f"a.{name}", **options)
    getattr(gt, f"export_{kind}")(f"b.{name}", item)
del item
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for name in ("b.sptensor", "b.tensor", "b.tns"):
        torch.testing.assert_close(
            genten.load(tmp_path / name).to_dense(), dense, rtol=1e-14, atol=0
        )
    torch.testing.assert_close(full(*genten.load(tmp_path / "b.ktensor")), full(*model))


def test_the_other_tools_own_samples():
    def sample(name):
        return genten.load(real_data(f"formats/{name}"))

    assert entries(sample("pyttb-sptensor.tns")) == entries(sample("pyttb-sptensor_0_based.tns"))
    assert sample("genten-A_tensor.txt")[1, 2, 1] == 22
    assert sample("genten-C_sptensor.txt").to_dense()[3, 2, 1] == 3
    assert sample("genten-E_ktensor.txt").factors[2][1].tolist() == [0.02, 0.05]
    assert sample("pyttb-ktensor.tns").weights.tolist() == [3, 2]


def test_known_fit_of_aminoacid():
    x = genten.load(real_data("aminoacid.txt.gz"))
    model = genten.cp_als(x, 3, init=known_start(x.shape, 3), max_iter=20, tol=0)
    assert model.fit == pytest.approx(0.8004103601, abs=1e-9)


@pytest.mark.parametrize("names", [[], [["i", "j", "value"]]])
@pytest.mark.parametrize(
    ("quote", "delimiter", "end"),
    [('"', ",", ""), ("", ",", ","), ('"', ";", ";"), ('"', "\t", "\t"), ("", ", ", ",\r")],
)
def test_quoted_fields_and_a_last_separator(tmp_path, names, quote, delimiter, end):
    rows = [*names, [1, 2, 0.5], [3, 1, -2]]
    lines = (delimiter.join(f"{quote}{cell}{quote}" for cell in row) + end for row in rows)
    (tmp_path / "t").write_bytes("\n".join(lines).encode())
    assert entries(genten.load(tmp_path / "t")) == ((3, 2), [[0, 1], [2, 0]], [0.5, -2])
