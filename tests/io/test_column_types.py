"""Each type of column of pandas, polars and Arrow works, or gets a message of ours."""

import datetime
import decimal
import threading
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import warm
from pyarrow import feather, parquet

import torch_genten as genten

IDS = [uuid.UUID(int=1), uuid.UUID(int=2)]
MONTHS = pd.Series(pd.period_range("2024-09", periods=2, freq="M"))
AGES = pd.Series(pd.cut([7, 70], [5, 10, 100]))
DAYS = [datetime.date(2024, 3, 4), datetime.date(2024, 3, 5)]
CASES = {
    "period": (MONTHS, ["2024-09", "2024-10"]),
    "categories of periods": (MONTHS.astype("category"), ["2024-09", "2024-10"]),
    "cut": (AGES, ["(5, 10]", "(10, 100]"]),
    "interval": (pd.Series(pd.interval_range(9, 11)), ["(9, 10]", "(10, 11]"]),
    "NA": (pd.Series([pd.NA, "x"], dtype=object), ["", "x"]),
    "Int64": (pd.Series([pd.NA, 1], dtype="Int64"), ["", "1"]),
    "sparse": (pd.Series([0, 1], dtype="Sparse[int]"), ["0", "1"]),
    "complex": (pd.Series([1j, 2j]), ["1j", "2j"]),
    "huge": ([1, 2**70], ["1", str(2**70)]),
    "float32": (np.float32([0.1, 250.3]), ["0.1", "250.3"]),
    "float16": (np.float16([0.1, 2.3]), ["0.1", "2.3"]),
    "UUID": (IDS, list(map(str, IDS))),
    "Arrow's UUID": (pa.array([x.bytes for x in IDS], pa.uuid()), list(map(str, IDS))),
    "bool8": (pa.array([0, 1], pa.int8()).cast(pa.bool8()), ["False", "True"]),
    "json": (pa.array(["1", "2"], pa.json_()), ["1", "2"]),
    "runs": (pa.RunEndEncodedArray.from_arrays([1, 2], ["a", "b"]), ["a", "b"]),
    "decimal32": (pa.array(map(decimal.Decimal, ["1.5", "2"]), pa.decimal32(3, 1)), ["1.5", "2.0"]),
    "binary view": (pa.array([b"a", b"b"], pa.binary_view()), ["b'a'", "b'b'"]),
    "null": (pa.nulls(2), [""]),
    "date64": (pa.array(DAYS, pa.date64()), list(map(str, DAYS))),
    "duration": (pa.array([1, 2], pa.duration("s")), ["0:00:01", "0:00:02"]),
    "object": (pl.Series(IDS, dtype=pl.Object), list(map(str, IDS))),
    "enum": (pl.Series(["a", "b"], dtype=pl.Enum(["b", "a"])), ["a", "b"]),
    "Int128": (pl.Series([1, 2**70], dtype=pl.Int128), ["1", str(2**70)]),
    "time": (pl.Series([datetime.time(8), datetime.time(9)]), ["08:00:00", "09:00:00"]),
    "nanoseconds": (pa.array([1, 2], pa.time64("ns")), [f"00:00:00.00000000{n}" for n in (1, 2)]),
    "far date": (pa.array([1, 10**7], pa.date32()), None),
    "months": (pa.array([(1, 0, 0), (2, 0, 0)], pa.month_day_nano_interval()), None),
    "list": (pl.Series([[1], [2]]), None),
    "list view": (pa.array([[1], [2]], pa.list_view(pa.int8())), None),
    "struct": (pl.Series([{"a": 1}, {"a": 2}]), None),
    "tensor": (pa.FixedShapeTensorArray.from_numpy_ndarray(np.eye(2)), None),
}


@pytest.mark.filterwarnings("ignore:.*empty cells")
@pytest.mark.parametrize(("column", "labels"), CASES.values(), ids=CASES)
def test_as_labels_times_and_values(column, labels):
    table = {"c": column, "n": ["x", "y"], "m": ["x", "y"]}
    if labels:
        assert genten.from_table(table, ["c", "n"])[1]["c"] == labels
    for modes, value in ((["c", "n"], None), (["c:year", "n"], None), (["m", "n"], "c")):
        try:
            outcome = genten.from_table(table, modes, value=value)[0].values().isfinite().all()
        except ValueError as error:
            outcome = "column 'c'" in str(error)
        assert outcome


def test_a_lazy_frame():
    frame = pl.LazyFrame({"a": list("xxy"), "b": list("ppq")}).group_by("a", "b").len()
    assert genten.from_table(frame, ["a", "b"], value="len")[0].values().tolist() == [2, 1]


def test_periods_in_a_file_that_is_read_before_pandas_is_imported(tmp_path):
    frame = pd.DataFrame({"m": MONTHS, "n": [1, 2]})
    for write in (frame.to_parquet, frame.to_feather):
        write(tmp_path / "t")
        code = "import sys, torch_genten as g; assert 'pandas' not in sys.modules; "
        code += "print(g.from_table('t', ['m', 'n'])[1]['m'])"
        assert warm.output("-c", code, cwd=tmp_path) == "['2024-09', '2024-10']\n"


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
def test_types_that_python_defines_stay_on_the_calling_thread(tmp_path, write):
    """A thread of pyarrow's that still holds one when Python exits aborts the program."""
    threads = set()

    class Code(pa.ExtensionType):
        def __init__(self):
            super().__init__(pa.int64(), "tests.code")

        def __arrow_ext_serialize__(self):
            return b""

        @classmethod
        def __arrow_ext_deserialize__(cls, storage_type, serialized):
            threads.add(threading.get_ident())
            return cls()

    codes = pa.ExtensionArray.from_storage(Code(), pa.array([7, 5]))
    write(pa.table({"code": codes, "n": [1, 2]}), tmp_path / "t")
    pa.register_extension_type(Code())
    try:
        assert genten.from_table(tmp_path / "t", ["code", "n"])[1]["code"] == ["5", "7"]
    finally:
        pa.unregister_extension_type("tests.code")
    assert threads == {threading.get_ident()}


def test_names_in_float32():
    frame = pd.DataFrame([[1, 2, 3]], columns=np.float32([0.1, 250.3, 250.4]))
    assert genten.from_table(frame, ["0.1"], wide="nm")[1]["nm"] == ["250.3", "250.4"]
