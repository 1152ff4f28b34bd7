"""Tables in every format, with and without a header, and cells that could be misread."""

import datetime
import gzip
import json

import openpyxl
import polars
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest
from reference import entries

import torch_genten as genten

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = [["ann", 10, 1.5], ["bo", 9, 2], ["ann", 9, 3]]
NAMES = ["who", "n", "amount"]
COLUMNS = dict(zip(NAMES, map(list, zip(*ROWS, strict=True)), strict=True))
COLUMNS["amount"] = list(map(float, COLUMNS["amount"]))
LABELS = [["ann", "bo"], ["9", "10"]]
ENTRIES = (2, 2), [[0, 0], [0, 1], [1, 0]], [3, 1.5, 2]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def json_lines():
    return "".join(json.dumps(dict(zip(NAMES, row, strict=True))) + "\n" for row in ROWS)


def lines(rows, delimiter):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


FRAME = polars.DataFrame(COLUMNS)
WRITERS = {
    "xlsx": lambda path: workbook(path, about=[["Sales"]], data=[["Sales"], [], NAMES, *ROWS, []]),
    "feather": lambda path: pyarrow.feather.write_feather(pyarrow.table(COLUMNS), path),
    "polars ipc": FRAME.write_ipc,
    "polars categories": FRAME.cast({"who": polars.Categorical}).write_ipc,
    "ipc stream": FRAME.write_ipc_stream,
    "ndjson": FRAME.write_ndjson,
    "jsonl.gz": lambda path: path.write_bytes(gzip.compress(json_lines().encode())),
    "json": FRAME.write_json,
    "json.gz": lambda path: path.write_bytes(
        gzip.compress(json.dumps(FRAME.to_dicts(), indent=2).encode())
    ),
    "colons": lambda path: path.write_text(lines([NAMES, *ROWS], "::")),
    "aligned": lambda path: path.write_text(lines([NAMES, *ROWS], "   ").replace("\n", " \n ")),
}


@pytest.fixture
def read(tmp_path):
    def run(text, modes, **options):
        (tmp_path / "t").write_text(text, encoding="utf-8")
        x, labels = genten.from_table(tmp_path / "t", modes, **options)
        return entries(x), list(labels.values())

    return run


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_formats(tmp_path, write):
    write(tmp_path / "t")
    x, labels = genten.from_table(tmp_path / "t", ["who", "n"], value="amount")
    assert (entries(x), list(labels.values())) == (ENTRIES, LABELS)
    with pytest.raises(ValueError, match="--modes"):
        genten.load(tmp_path / "t")


def test_parquet_as_spark_writes_it(tmp_path):
    times = [datetime.datetime(year, 12, 31) for year in (9999, 2024, 1500)]
    table = pyarrow.table({"t": times, "shop": ["007", "7", "007"], "n": [1, 2, 3]})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pyarrow.parquet.write_to_dataset(table, tmp_path / "t", ["shop"], **options)
    (tmp_path / "t" / "_SUCCESS").touch()
    x, labels = genten.from_table(tmp_path / "t", ["t:year", "shop"], value="n")
    assert labels == {"t:year": ["1500", "2024", "9999"], "shop": ["007", "7"]}
    assert x.to_dense().tolist() == [[3, 0], [0, 2], [1, 0]]
    (part,) = (tmp_path / "t" / "shop=007").iterdir()
    assert genten.from_table(part, ["t:year", "n"])[1]["t:year"] == ["1500", "9999"]


def test_folders_that_are_no_table(tmp_path):
    with pytest.raises(ValueError, match="a folder without Parquet files"):
        genten.from_table(tmp_path, ["a", "b"])
    (tmp_path / "notes.txt").write_text("hello, world")
    with pytest.raises(ValueError, match=r"cannot be read.*notes\.txt"):
        genten.from_table(tmp_path, ["a", "b"])
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="a Delta table"):
        genten.from_table(tmp_path, ["a", "b"])


def test_sheets_and_dates(tmp_path):
    day = [["who", "day"], ["a", datetime.datetime(2024, 1, 5)]]
    workbook(path := tmp_path / "t.xlsx", one=day, two=[["who", "day"], ["b", "x"]])
    with pytest.warns(UserWarning, match="read the sheet 'one', but 'two' has those columns too"):
        assert genten.from_table(path, ["who", "day"])[1] == {"who": ["a"], "day": ["2024-01-05"]}
    assert genten.from_table(path, ["who", "day"], sheet="two")[1]["who"] == ["b"]
    with pytest.raises(ValueError, match="no sheet 'three'; its sheets are 'one', 'two'"):
        genten.from_table(path, ["who", "day"], sheet="three")


def test_json_lines_stay_as_written(read):
    text = '{"a": 1.10, "t": "2024-01-01T23:30:00-05:00"}\n\n{"t": "2024-01-02 01:00", "a": "x"}\n'
    assert read(text, ["a", "t:hour"])[1] == [["1.10", "x"], ["1", "23"]]
    for line, message in (("{", "line 4: this is not JSON"), ('{"a": [1]}', "lists or objects")):
        with pytest.raises(ValueError, match=message):
            read(text + line, ["a", "t"])


@pytest.mark.parametrize("delimiter", [",", "\t", ";", "|", "::", " "])
@pytest.mark.parametrize("above", [[], [NAMES], [["# made in 2024"]]])
def test_columns_by_number(read, delimiter, above):
    assert read(lines([*above, *ROWS], delimiter), [1, 2], value=3) == (ENTRIES, LABELS)


def test_a_first_row_that_could_be_either(read):
    with pytest.warns(UserWarning, match="first row, '1, 2, 3', for data; .*--header"):
        assert read("1,2,3\n2,1,4\n", [1, 2], value=3)[0][2] == [3, 4]
    with pytest.warns(UserWarning, match="'from, to', for data"):
        assert read("from,to\na,b\n", [1, 2])[1] == [["a", "from"], ["b", "to"]]
    assert read("from,to\na,b\n", [1, 2], header=True)[1] == [["a"], ["b"]]
    with pytest.warns(UserWarning, match="'0, 1, 2', for column names"):  # as pandas writes them
        assert read("0,1,2\n5,6,7\n", [0, 1], value=2) == (((1, 1), [[0, 0]], [7]), [["5"], ["6"]])
    assert read("0,1,2\n5,6,7\n", [1, 2], value=3, header=False)[0][2] == [2, 7]
    assert read("1,2,3\na,b,7\n", [1, 2], value=3)[0][2] == [7]
    assert read("a,2020,2021\nx,1,2\n", [2020, 2021])[1] == [["1"], ["2"]]


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        ("a;b;v\nx;y;1.250\nx;z;980\n", "1.250 was read with a decimal point.*1,250", [1.25, 980]),
        ("a,b,v\nA,x,1\nA ,x,2\n", "'A' and 'A ', which differ only in case, blanks", [1, 2]),
        ("a,b,v\n\xe9,x,1\ne\u0301,x,2\n", "their encoding", [2, 1]),
        ("a,b,v\nInc.,x,1\nINC,x,2\n", "'INC' and 'Inc.'", [2, 1]),
        ("a, b, v\nA, x, 1\n", "a blank before each label", [1]),
        ("a,b,v\nA,x,1\n\ufeffa,b,v\nB,x,2\n", "names come again in 1 of the rows", [1, 2]),
        ("a,b,v\nA,x,1\nTotal,x,1\n", "'Total'; if its rows add up others", [1, 1]),
        ("a,b,v\nA,x,900000000\n", "the values, from 'v', look like timestamps", [9e8]),
    ],
)
def test_cells_that_look_wrong(read, text, message, values):
    with pytest.warns(UserWarning, match=message) as caught:
        assert read(text, ["a", "b"], value="v")[0][2] == values
    assert [warning.filename for warning in caught] == [__file__]


def test_the_decimal_mark(read):
    def values(cells, **options):
        text = "a;b;v\n" + "".join(f"x;{n};{cell}\n" for n, cell in enumerate(cells))
        return read(text, ["a", "b"], value="v", **options)[0][2]

    assert values(["1.250", "1.000.000,5", "2 000"], decimal=",") == [1250, 1000000.5, 2000]
    assert values(["1.250", "1,000.5"], decimal=".") == [1.25, 1000.5]
    assert values(["1.250", "0.5"]) == [1.25, 0.5]
    for cell, decimal in (("1.25", ","), ("1,25", ".")):
        with pytest.raises(ValueError, match="not a finite number"):
            values([cell], decimal=decimal)


def test_missing_values(read):
    text = "a,b,v\nA,x,1\nB,x,NA\nB,y,\nA,y,3\n"
    with pytest.raises(ValueError, match=r"'NA'.*--complete"):
        read(text, ["a", "b"], value="v")
    with pytest.warns(UserWarning, match="2 of the 4 values are empty or NA"):
        found = read(text, ["a", "b"], value="v", skip_missing=True)
    assert found[0] == ((2, 2), [[0, 0], [0, 1]], [1, 3])
    with pytest.raises(ValueError, match="'three', which is not a finite number"):
        read(text.replace("3", "three"), ["a", "b"], value="v", skip_missing=True)
