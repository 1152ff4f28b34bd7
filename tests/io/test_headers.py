"""No banner or header becomes data, and a table that passes for a tensor is warned of."""

import itertools
import warnings

import numpy as np
import pytest
import pyttb
import scipy.io
import scipy.sparse
import torch
from reference import entries

import torch_genten as genten
from torch_genten.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BODY = "1 1 1 0.5\n2 2 3 7\n2 3 4 1\n"
CELLS = [[0, 0, 0], [1, 1, 2], [1, 2, 3]], [0.5, 7, 1]


@pytest.fixture
def load(tmp_path):
    def run(text, **options):
        (tmp_path / "x").write_text(text)
        return genten.load(tmp_path / "x", **options)

    return run


@pytest.mark.parametrize(
    ("header", "shape"),
    [
        ("3\n5 6 7", (5, 6, 7)),
        ("3,,,\n5,6,7,", (5, 6, 7)),
        ("# extended\n3 3\n\n5 6 7", (5, 6, 7)),
        ("3\n5 6 7\n3", (5, 6, 7)),
        ("3\n3\n5 6 7", (5, 6, 7)),
        ("3 5 6 7 3", (5, 6, 7)),
        ("5 6 7\n3", (5, 6, 7)),
        ("2 3 4", (2, 3, 4)),
        ("3 3", (2, 3, 4)),
        ("3", (2, 3, 4)),
        ("%%MatrixMarket tensor coordinate real general\n%\n5 6 7 3", (5, 6, 7)),
        ("\n%matrixmarket Tensor Coordinate Real General\n5 6 7 3", (5, 6, 7)),
    ],
)
def test_sizes_come_first(load, header, shape):
    assert entries(load(f"{header}\n{BODY}")) == (shape, *CELLS)


@pytest.mark.parametrize(
    ("header", "shape", "message"),
    [
        ("5 6 7 12", (5, 6, 7), "5 6 7 12, was taken for the shape and the count"),
        ("3\n5 6 7 12", (5, 6, 7), "was taken for the shape and the count"),
        ("3 2 3 4", (2, 3, 4), "was taken for the order and the shape"),
        ("5 6 7", (5, 6, 7), "short first line was taken for the shape"),
        ("coo", (2, 3, 4), "skipped 'coo', which does not name those columns"),
    ],
)
def test_a_header_that_must_be_guessed(load, header, shape, message):
    with pytest.warns(UserWarning, match=message):
        assert entries(load(f"{header}\n{BODY * 4}", duplicates="max")) == (shape, *CELLS)


def test_an_entry_that_is_like_a_header_stays(load):
    assert load("2 2 2 3\n" + BODY)._nnz() == 4
    with pytest.warns(
        UserWarning, match="taken for an entry, but could be the shape and the count"
    ):
        assert load("2 2 1\n1 1 5\n")._nnz() == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"3 9\n5 6 7\n{BODY}", "line 1: the header counts 9 entries, but there are 3"),
        (f"3\n2 3 3\n{BODY}", "line 5: index 4 is out of range for mode 2"),
        (f"%%TensorMarket coo\n{BODY}", "line 1: '%%TensorMarket coo' is the banner of a format"),
        ("5,5,\n1,1,2\n", "line 1: the value is empty"),
        ("1::10::5\n", "'::' between its fields.*--modes"),
        ('{"a": 1, "b": 2}\n', "JSON.*--modes"),
        ("%%MatrixMarket matrix coordinate complex hermitian\n1 1 1\n1 1 2 0\n", "is complex"),
        ("%%MatrixMarket vector array real general\n1\n1\n", "'vector' in place of matrix or"),
        ("%%MatrixMarket matrix coordinate real\n1 1 1\n", "nothing in place of general"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n", "counts 2 entries"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n0 1 1\n", "line 3: index 0 is out"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 3 0\n", "only a square matrix"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 1.5\n", "index 1.5 must be"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "has 3 cells, but there are 2"),
    ],
)
def test_a_bad_header_is_named(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("sparse", "field", "symmetry"),
    [
        kind
        for kind in itertools.product(
            (True, False),
            ("real", "integer", "pattern"),
            ("general", "symmetric", "skew-symmetric", "hermitian"),
        )
        if kind[1] != "pattern" or (kind[0] and kind[2] in ("general", "symmetric"))
    ],
)
def test_matrix_market_as_scipy_writes_it(tmp_path, sparse, field, symmetry):
    a = np.random.default_rng(0).integers(-9, 9, (5, 5)).clip(0) / (4 if field == "real" else 1)
    a = {"general": a[:, :4], "skew-symmetric": a - a.T}.get(symmetry, a + a.T)
    given = scipy.sparse.coo_array(a) if sparse else a
    scipy.io.mmwrite(tmp_path / "a.mtx", given, field=field, symmetry=symmetry)
    x = genten.load(tmp_path / "a.mtx")
    assert x.is_sparse == sparse
    np.testing.assert_array_equal(x.to_dense(), a != 0 if field == "pattern" else a)


def test_a_dense_ttx_has_its_first_index_fastest(load):
    x = load("%%MatrixMarket tensor array real general\n2 1 3\n1\n2\n3\n4\n5\n6\n")
    assert x.tolist() == [[[1, 3, 5]], [[2, 4, 6]]]


def test_both_triangles_of_a_symmetric_matrix(load):
    with pytest.warns(UserWarning, match="counts twice"):
        load("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n")


def test_a_bare_matrix_from_each_tool(load, tmp_path):
    a = np.arange(6.0).reshape(2, 3)
    pyttb.export_data(a, str(tmp_path / "a.txt"))
    with pytest.warns(UserWarning, match="row by row, as pyttb"):
        assert genten.load(tmp_path / "a.txt").tolist() == a.tolist()
    assert load("matrix\n2 \n2 3 \n0\n3\n1\n4\n2\n5\n").tolist() == a.tolist()  # MATLAB
    assert load("matrix\n2 \n2 3 \n0 1 2 \n3 4 5 \n").tolist() == a.tolist()  # from a ktensor
    assert load("facmatrix\n2\n2 3\n0 1 2\n3 4 5\n").tolist() == a.tolist()  # GenTen


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "user,item,rating,timestamp\n1,10,4,900000000\n2,10,5,900000100\n",
            "took 'user', 'item', 'rating' as the modes and 'timestamp' as the value, but "
            "'timestamp' looks like timestamps, and 'rating' sounds like the value",
        ),
        ("1\t10\t4\t900000000\n2\t10\t5\t900000100\n", "column 4 looks like timestamps"),
        ("1 1700000000000 2.5\n", "column 2 looks like timestamps"),
        (",i,j,v\n0,1,1,5\n1,2,1,6\n", "column 1 looks like row numbers"),
        ("Unnamed: 0,i,j,v\n0,1,1,5\n", "'Unnamed: 0' looks like row numbers"),
        ("i j v\n1 1 1 5\n2 2 1 6\n", "one has no name"),
        ("".join(f"{n},{n % 3},1,0.5\n" for n in range(12)), "column 1 looks like row numbers"),
        ("user,item,year\n1,1,2020\n", "'year' sounds like a mode"),
        ("1;1;1.250\n1;2;980\n", "1.250 was read with a decimal point"),
    ],
)
def test_columns_that_look_wrong(load, text, message):
    with pytest.warns(UserWarning, match=message) as caught:
        load(text)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_command_says_which_columns_it_took(load, tmp_path, capsys):
    assert load('"user","item","stars"\n1,2,5\n').values() == torch.tensor(5.0)
    with warnings.catch_warnings(action="always"):
        assert main(["info", str(tmp_path / "x")]) == 0
    assert "took 'user', 'item' as the modes and 'stars' as the value" in capsys.readouterr().out


def test_sizes_with_no_entry_below_them_are_refused(tmp_path):
    (tmp_path / "x.tns").write_text("2\n2; 2;\n")
    with pytest.raises(ValueError, match="line 2: the value is empty"):
        genten.load(tmp_path / "x.tns")
