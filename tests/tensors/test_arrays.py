"""Each library's array gives what the torch tensor gives."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.sparse
import sparse as pydata
import torch
import xarray
from reference import full

import torch_genten as genten

pytestmark = pytest.mark.filterwarnings("error", "ignore:Sparse .* tensor support is in beta")
SOLVERS = [genten.cp_als, genten.cp_complete, genten.gcp]


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    return rng.poisson(np.outer(3 * rng.random(8), 3 * rng.random(6))).astype(float)


def read_only(array):
    array.flags.writeable = False
    return array


def pyttb_sparse(array):
    return pyttb.tensor(array).to_sptensor()


def as_torch(layout):
    return lambda array: torch.tensor(array).to_sparse(layout=layout)


def coordinates(dtype):
    return lambda a: (np.array(a.nonzero(), dtype), a[a.nonzero()], np.array(a.shape))


DENSE = {
    "numpy": np.copy,
    "fortran": np.asfortranarray,
    "backwards": lambda array: array[::-1].copy()[::-1],
    "read-only": read_only,
    "big-endian": lambda array: array.astype(">f8"),
    "long double": lambda array: array.astype(np.longdouble),
    "long long": lambda array: array.astype(np.ulonglong),
    "uint8": lambda array: array.astype(np.uint8),
    "a field": lambda array: np.rec.fromarrays([array, array > 0])["f0"],
    "nothing masked": np.ma.masked_invalid,
    "pyttb": pyttb.tensor,
    "xarray": xarray.DataArray,
}
SPARSE = {
    **{name: getattr(scipy.sparse, name) for name in ("csr_matrix", "coo_array", "dok_array")},
    **{name: getattr(pydata, name).from_numpy for name in ("COO", "GCXS", "DOK")},
    "csr": as_torch(torch.sparse_csr),
    "csc": as_torch(torch.sparse_csc),
    "sptensor": pyttb_sparse,
    "sparse xarray": lambda array: xarray.DataArray(pydata.COO.from_numpy(array)),
    "coordinates": coordinates(np.int64),
    "narrow coordinates": coordinates(np.uint8),
}


@pytest.mark.parametrize("name", DENSE | SPARSE)
@pytest.mark.usefixtures("short_searches")
def test_solvers_fold_in_prepare_and_save(name, counts, tmp_path):
    warnings.filterwarnings("ignore", "nothing is known of 1 whole slice")  # the counts lack a row
    x = torch.tensor(counts) if name in DENSE else torch.tensor(counts).to_sparse()
    array = (DENSE | SPARSE)[name](counts)
    for solve in SOLVERS:
        found, expected = (solve(given, 1, seed=0, max_iter=3) for given in (array, x))
        torch.testing.assert_close(tuple(found), tuple(expected))
    torch.testing.assert_close(*(genten.fold_in(expected, given, 0) for given in (array, x)))
    torch.testing.assert_close(genten.prepare(array).coo(), genten.prepare(x.to_sparse()).coo())
    genten.save(array, tmp_path / "x.safetensors")
    torch.testing.assert_close(genten.load(tmp_path / "x.safetensors").double(), x)


@pytest.mark.parametrize("layout", [torch.sparse_bsr, torch.sparse_bsc])
def test_blocks(layout, counts):
    x = torch.tensor(counts)
    blocks = x.to_sparse(layout=layout, blocksize=(2, 3))
    assert genten.cp_als(blocks, 1, seed=0).fit == pytest.approx(genten.cp_als(x, 1, seed=0).fit)


@pytest.mark.parametrize(
    "make",
    [
        lambda at, values, shape: scipy.sparse.coo_array((values, tuple(at)), shape),
        pydata.COO,
        lambda at, values, shape: pyttb.sptensor(at.T, values[:, None], shape),
    ],
)
def test_a_vast_array_stays_sparse(make):
    array = make(np.array([[1, 5], [2, 6], [3, 7]]), np.array([3.0, 4]), (100_000,) * 3)
    assert genten.cp_als(array, 2, seed=0).weights.tolist() == pytest.approx([4, 3])


def test_an_empty_sptensor():
    assert genten.prepare(pyttb.sptensor(shape=(3, 4, 5))).nnz == 0


def test_masked_cells_are_unknown(counts, tmp_path):
    hidden = np.random.default_rng(1).random(counts.shape) < 0.2
    array = np.ma.masked_array(np.where(hidden, 99, counts).astype(int), hidden)
    with_nan, options = torch.tensor(np.where(hidden, np.nan, counts)), {"seed": 0, "max_iter": 3}
    references = [{"missing": hidden.nonzero()}, {}, {"unstored": "missing"}]
    for solve, more in zip(SOLVERS, references, strict=True):
        model = solve(array, 1, **options)
        torch.testing.assert_close(tuple(model), tuple(solve(with_nan, 1, **options, **more)))
    both = genten.cp_als(array, 1, missing=[[0], [0]], **options)
    array[0, 0] = np.ma.masked
    assert both.fit == genten.cp_als(array, 1, **options).fit
    exact = np.ma.masked_array(full(*model).numpy(), hidden)
    torch.testing.assert_close(genten.fold_in(tuple(model), exact, 0), model.factors[0])
    genten.save(exact, tmp_path / "x.safetensors")
    assert genten.load(tmp_path / "x.safetensors").isnan().tolist() == hidden.tolist()
    with pytest.raises(ValueError, match="masked cells"):
        genten.prepare(array)


def test_a_fill_value_of_nan_means_unknown(counts):
    warnings.filterwarnings("ignore", "nothing is known of 1 whole slice")  # the counts lack a row
    array = pydata.COO.from_numpy(np.where(counts > 0, counts, np.nan), fill_value=np.nan)
    x = torch.tensor(counts).to_sparse()
    assert genten.cp_complete(array, 1, seed=0).fit == genten.cp_complete(x, 1, seed=0).fit
    found, expected = genten.gcp(array, 1, seed=0), genten.gcp(x, 1, seed=0, unstored="missing")
    assert found.history[-1].loss == expected.history[-1].loss
    with pytest.raises(ValueError, match="pass it to cp_complete"):
        genten.cp_als(array, 1)


def test_coordinates_of_xarray_become_labels(tmp_path):
    days = pd.date_range("2024-02-28", periods=3)
    array = xarray.DataArray(
        np.ones((2, 3, 2)), {"who": ["é", "="], "day": days}, ("who", "day", "repeat")
    )
    labels = {"who": ["é", "="], "day": ["2024-02-28", "2024-02-29", "2024-03-01"]}
    model = genten.cp_als(array, 1)
    assert model.labels == labels | {"repeat": ["0", "1"]}
    genten.save(array, tmp_path / "x.safetensors")
    assert genten.load(tmp_path / "x.safetensors", return_labels=True)[1] == model.labels
    assert genten.cp_als(array, 1, labels=[["a", "b"], [1, 2, 3], [4, 5]]).labels["mode 0"] == [
        "a",
        "b",
    ]
    assert genten.fold_in(model, array.isel(day=[1]), 1).shape == (1, 1)
    with pytest.raises(ValueError, match="other labels than the model's 'who'"):
        genten.fold_in(model, array.isel(who=[1, 0]), 1)


def test_a_ktensor_is_a_start_and_a_model(counts, tmp_path):
    factors = [np.random.default_rng(n).random((n, 2)) for n in counts.shape]
    ktensor = pyttb.ktensor(factors, np.array([2.0, 3]))
    found, expected = (
        genten.gcp(counts, 2, init=init, max_iter=1)
        for init in (ktensor, (ktensor.weights, factors))
    )
    torch.testing.assert_close(tuple(found), tuple(expected))
    np.testing.assert_allclose(genten.fold_in(ktensor, ktensor.full(), 0), factors[0])
    genten.save(ktensor, tmp_path / "m.safetensors")
    np.testing.assert_allclose(full(*genten.load(tmp_path / "m.safetensors")), ktensor.full().data)


def bad_offsets():
    parts = torch.tensor([0, 9, 1]), torch.tensor([0]), torch.ones(1)
    return torch.sparse_csr_tensor(*parts, (2, 2), check_invariants=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "x.tns", "x must be a torch tensor.*NumPy.*SciPy.*pyttb.*xarray.*is a str"),
        (lambda: [np.ones((2, 2))] * 3, "Stack a list of slices"),
        (lambda: pd.DataFrame({"a": [1]}), "use from_table"),
        (lambda: np.array([["a"]]), "dtype <U1"),
        (lambda: np.ones((2, 2), complex), "use a real"),
        (lambda: pydata.full((2, 2), 3.0), "fill_value is 3"),
        (lambda: (np.zeros((2, 1), int), np.ma.masked_all(1), (2, 2)), "values has masked"),
        (bad_offsets, "offsets that do not rise"),
    ],
)
def test_a_refusal_says_what_would_do(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        genten.cp_als(make(), 1)


def test_a_first_call_imports_nothing():
    code = """
import sys, numpy, torch_genten
before = set(sys.modules) - {"scipy", "sparse", "pyttb", "xarray", "pandas"}
torch_genten.cp_als(numpy.eye(3), 1)
torch_genten.cp_als((numpy.eye(2, dtype=int), numpy.ones(2), (2, 2)), 1)
print(set(sys.modules) - before)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
