"""Other programs' binary files, as their own writers make them, and as their readers take them."""

import importlib.util
import shutil
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import hdf5storage
import matio
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse
import torch
import xarray
from matio.utils.matclass import MatlabOpaque
from reference import entries, full

import torch_genten as genten
from torch_genten.cli import main

DENSE = np.zeros((2, 3, 4))
DENSE[0, 2, 1], DENSE[1, 0, 3] = 0.5, -7
SUBS, VALS = np.argwhere(DENSE), DENSE[DENSE != 0]
ENTRIES = (2, 3, 4), SUBS.tolist(), VALS.tolist()


def splatt_bytes(index="I", value="d"):
    widths = struct.pack("<iQQ", 0, struct.calcsize(index), struct.calcsize(value))
    return widths + struct.pack(f"<11{index}2{value}", 3, 2, 3, 4, 2, *SUBS.T.ravel(), *VALS)


def genten_bytes(dense=False):
    start = struct.pack("<4sII3Q", b"dntn" if dense else b"sptn", 3, 64, 2, 3, 4)
    if dense:
        return start + struct.pack("<Q", 24) + DENSE.tobytes("F")
    records = (struct.pack("<HIQd", *cell, value) for cell, value in zip(SUBS, VALS, strict=True))
    return start + struct.pack("<4Q", 16, 32, 64, 2) + b"".join(records)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x"


@pytest.mark.parametrize("data", [splatt_bytes(), splatt_bytes("Q", "f"), genten_bytes()])
def test_sparse_binaries(path, data):
    path.write_bytes(data)
    assert entries(genten.load(path)) == ENTRIES
    for damaged, message in ((data[:-1], "its header needs"), (data + b"x", "1 bytes follow")):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=message):
            genten.load(path)


@pytest.mark.skipif(not shutil.which("splatt"), reason="needs SPLATT on the path")
def test_splatt_writes_what_we_read(tmp_path):
    genten.save(torch.tensor(DENSE).to_sparse(), tmp_path / "x.tns")
    subprocess.run(["splatt", "convert", "-t", "bin", "x.tns", "x.bin"], cwd=tmp_path, check=True)
    assert entries(genten.load(tmp_path / "x.bin")) == ENTRIES


@pytest.mark.skipif(not importlib.util.find_spec("pygenten"), reason="needs pygenten")
def test_genten_reads_the_same(tmp_path):
    for name in ("sptensor", "tensor"):
        (tmp_path / name).write_bytes(genten_bytes(dense=name == "tensor"))
    # In a process of its own, since it brings a second OpenMP runtime.
    code = """
import pygenten as gt
for name in ("sptensor", "tensor"):
    x = gt.DistTensorContext().distributeTensor(name, 0, False, "{}", gt.AlgParams())
    x = x[name == "tensor"]
    getattr(gt, f"export_{name}")(f"{name}.txt", x)
del x
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for name in ("sptensor", "tensor", "sptensor.txt", "tensor.txt"):
        assert genten.load(tmp_path / name).to_dense().tolist() == DENSE.tolist()


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "u2", "?"])
def test_npy(tmp_path, dtype):
    np.save(tmp_path / "x.npy", array := np.asfortranarray(abs(DENSE).astype(dtype)))
    x = genten.load(tmp_path / "x.npy")
    assert x.tolist() == array.tolist()
    assert x.dtype == (torch.float32 if dtype == "<f4" else torch.float64)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr", "dia"])
def test_scipy_npz(tmp_path, layout):
    matrix = scipy.sparse.coo_array(DENSE.reshape(2, 12)).asformat(layout)
    scipy.sparse.save_npz(tmp_path / "x.npz", matrix)
    x = genten.load(tmp_path / "x.npz")
    assert x.is_sparse
    assert x.to_dense().tolist() == matrix.toarray().tolist()


def test_npz_of_more_modes(tmp_path):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(DENSE))
    sparse.save_npz(tmp_path / "b.npz", sparse.COO(DENSE))
    sparse.save_npz(tmp_path / "c.npz", sparse.GCXS(DENSE))
    sparse.save_npz(tmp_path / "e.npz", sparse.GCXS(DENSE, compressed_axes=(0, 2)))
    for name in "abce":
        assert entries(genten.load(tmp_path / f"{name}.npz")) == ENTRIES
    sparse.save_npz(tmp_path / "d.npz", sparse.COO(DENSE) + 1)
    with pytest.raises(ValueError, match=r"unstored cells are 1\.0"):
        genten.load(tmp_path / "d.npz")


def test_one_of_several_arrays_must_be_chosen(tmp_path, capsys):
    np.savez(path := tmp_path / "x.npz", indices=SUBS, dense=DENSE)
    with pytest.raises(ValueError, match="variables are 'indices', 'dense'; choose one"):
        genten.load(path)
    with pytest.raises(ValueError, match="no variable 'y'"):
        genten.load(path, variable="y")
    assert genten.load(path, variable="dense").tolist() == DENSE.tolist()
    assert main(["info", str(path), "--variable", "dense"]) == 0
    assert "took the variable 'dense'" in capsys.readouterr().out


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[Trap()]]), "[oO]bject"),
        (np.ones((2, 2), complex), "complex128, but torch-genten takes real"),
        (np.ones(3), "at least 2 modes"),
    ],
)
def test_arrays_that_are_no_tensor(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    np.savez(tmp_path / "x.npz", array)
    for name in ("x.npy", "x.npz"):
        with pytest.raises(ValueError, match=f"{name} cannot be read.*{message}"):
            genten.load(tmp_path / name)


def test_offsets_out_of_range_are_refused(tmp_path):
    parts = {"data": [1.0], "indices": [0], "indptr": [0, 10**9, 1], "shape": [2, 2]}
    for marks in ({"format": b"csr"}, {"fill_value": 0, "compressed_axes": [0]}):
        np.savez(tmp_path / "x.npz", **parts, **marks)
        with pytest.raises(ValueError, match=r"x\.npz cannot be read"):
            genten.load(tmp_path / "x.npz")


@pytest.fixture(params=["7", "7.3"])
def mat(request, tmp_path):
    def load(variables, **options):
        (path := tmp_path / "x.mat").unlink(missing_ok=True)
        write = scipy.io.savemat if request.param == "7" else hdf5storage.savemat
        write(str(path), variables)
        return genten.load(path, **options)

    return load


def test_mat(mat):
    size = np.array([[2.0, 3, 4]])
    sptensor = {"subs": SUBS + 1.0, "vals": VALS[:, None], "size": size}
    assert mat({"x": DENSE, "axis": size, "note": "text"}).tolist() == DENSE.tolist()
    assert mat({"x": {"data": DENSE, "size": size}}).tolist() == DENSE.tolist()
    assert entries(mat({"x": sptensor})) == entries(mat(sptensor)) == ENTRIES
    cells = np.empty((2, 1), object)
    cells[:, 0] = np.array([[1.0, 0]]), np.array([[1.0, 2], [3, 4]])
    model = mat({"m": {"lambda": np.array([[3.0], [4]]), "u": cells}})
    assert full(*model).tolist() == [[3, 9]]
    two = {"a": DENSE, "b": 2 * DENSE, "note": "text"}
    assert mat(two, variable="b").tolist() == (2 * DENSE).tolist()
    for variable, message in (
        (None, "choose one"),
        ("c", "has 'a', 'b'"),
        ("note", "not a numeric"),
    ):
        with pytest.raises(ValueError, match=message):
            mat(two, variable=variable)


def test_an_incomplete_sptensor_is_not_taken_for_a_sparse_one(mat):
    fields = {"subs": SUBS + 1.0, "vals": VALS[:, None], "size": np.array([[2.0, 3, 4]])}
    with pytest.warns(UserWarning, match="incomplete tensor.*cp_complete"):
        assert entries(mat({"x": fields | {"type": "incomplete"}})) == ENTRIES
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert entries(mat({"x": fields | {"type": "sparse"}})) == ENTRIES


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(tmp_path, engine):
    rain = np.where(DENSE.max() == DENSE, np.nan, DENSE.round())
    days = np.array(["2024-03-04", "2024-03-05"], "datetime64[ns]")
    variables = {"rain": (("day", "lat", "lon"), rain), "land": (("lat", "lon"), np.ones((3, 4)))}
    dataset = xarray.Dataset(variables, {"day": days, "lat": np.float32([0.1, 0.2, 0.3])})
    packed = {"rain": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -999}}
    dataset.to_netcdf(path := tmp_path / "x.nc", engine=engine, encoding=packed)
    x, labels = genten.load(path, return_labels=True)
    np.testing.assert_array_equal(x, rain)
    assert labels == {
        "day": ["2024-03-04", "2024-03-05"],
        "lat": ["0.1", "0.2", "0.3"],
        "lon": ["0", "1", "2", "3"],
    }
    with pytest.raises(ValueError, match=r"no variable 'snow'; it has '(rain|land)'"):
        genten.load(path, variable="snow")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="cannot be read as NetCDF"):
        genten.load(path)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_an_sptensor_of_the_newer_toolbox(tmp_path, version):
    fields = {"subs": SUBS + 1.0, "vals": VALS[:, None], "size": np.array([[2.0, 3, 4]])}
    variables = {"X": MatlabOpaque(fields, "sptensor"), "axis": np.eye(2)}
    matio.save_to_mat(path := str(tmp_path / "x.mat"), variables, version=version)
    assert entries(genten.load(path)) == entries(genten.load(path, variable="X")) == ENTRIES
    assert genten.load(path, variable="axis").tolist() == [[1, 0], [0, 1]]


def test_files_that_matlab_itself_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.exists():
        pytest.skip("this SciPy has no test data")
    cube = genten.load(folder / "test3dmatrix_6.1_SOL2.mat")
    assert cube.tolist() == np.arange(1, 25).reshape((2, 3, 4), order="F").tolist()
    matrix = genten.load(folder / "testsparse_7.4_GLNX86.mat").to_dense()
    assert matrix.tolist() == [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]
    row = genten.load(folder / "testhdf5_7.4_GLNX86.mat")
    np.testing.assert_allclose(row, [np.arange(9) * np.pi / 4])


def test_a_mat_file_that_crashes_scipy(tmp_path):
    scipy.io.savemat(path := tmp_path / "x.mat", {"x": np.eye(2)})
    values_tag = struct.pack("<II", 9, 32)
    path.write_bytes(path.read_bytes().replace(values_tag, struct.pack("<II", 0, 32)))
    with pytest.raises(ValueError, match=r"x\.mat cannot be read as MATLAB"):
        genten.load(path)


def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "x.mat", {"x": DENSE})
    monkeypatch.setitem(sys.modules, "scipy.io", None)
    with pytest.raises(ImportError, match="pip install scipy"):
        genten.load(tmp_path / "x.mat")
