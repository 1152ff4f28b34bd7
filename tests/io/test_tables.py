import datetime
import gzip
import sys

import pandas
import polars
import pytest
from reference import entries, known_start, real_data

import torch_genten as genten

CSV = 'who,n,amount\n007,10,1.5\nNA,9,2\n"Zoë, ""Z""",9,3\n007,10,0.25\n'
LABELS = {"who": ["007", "NA", 'Zoë, "Z"'], "n": ["9", "10"]}
ENTRIES = (3, 2), [[0, 1], [1, 0], [2, 0]], [1.75, 2, 3]


@pytest.fixture
def read(tmp_path):
    def run(contents, modes=("who", "n"), **options):
        (tmp_path / "t").write_bytes(contents.encode() if isinstance(contents, str) else contents)
        x, labels = genten.from_table(tmp_path / "t", modes, **options)
        return entries(x), labels

    return run


@pytest.mark.parametrize(
    "contents",
    [
        CSV,
        gzip.compress(CSV.encode(), mtime=0),
        CSV.replace("\n", "\r\n").encode("utf-16"),
        CSV.rstrip().encode("utf-8-sig"),
        f"Sales report,,\n\n{CSV},,\n  \n",
        'who;n;amount\n007;10;1,5\nNA;9;2\n"Zoë, ""Z""";9;3\n007;10;0,25\n',
        'amount\tn\twho\n1.5\t10\t007\n2\t9\tNA\n3\t9\tZoë, "Z"\n.25\t10\t007\n',
    ],
    ids=["plain", "gzip", "utf-16", "bom", "title", "decimal commas", "tabs"],
)
def test_forms_of_one_table(read, contents):
    assert read(contents, value="amount") == (ENTRIES, LABELS)


def test_counts_rules_and_legacy_encoding(read):
    assert read(CSV)[0][2] == [2, 1, 1]
    assert read(CSV, value="amount", duplicates="max")[0][2] == [1.5, 2, 3]
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(CSV.encode("cp1252"))[1] == LABELS
    assert read('who\tn\n"Big" Al\t1\n')[1]["who"] == ['"Big" Al']


def test_order_of_labels(read):
    _, labels = read("who,n\nb,1e1\nB,07\né,7\n10,-2.5\n9,9007199254740993\n9,9007199254740992\n")
    assert labels["who"] == ["10", "9", "B", "b", "é"]
    assert labels["n"] == ["-2.5", "07", "7", "1e1", "9007199254740992", "9007199254740993"]


@pytest.mark.parametrize("library", [pandas, polars])
def test_frames_and_parquet(tmp_path, library):
    days = [datetime.datetime(2020, 1, day) for day in (9, 2, 2, 9)]
    columns = {"who": ["007", "NA", 'Zoë, "Z"', "007"], "n": [10, 9, 9, 10], "day": days}
    frame = library.DataFrame(columns | {"amount": [1.5, 2.0, 3.0, 0.25]})
    if library is pandas:
        frame = frame.astype({"who": "category"})
        frame.to_parquet(tmp_path / "t")
    else:
        frame = frame.cast({"who": polars.Categorical})
        frame.write_parquet(tmp_path / "t")
    for table in (frame, tmp_path / "t"):
        x, labels = genten.from_table(table, ["who", "n"], value="amount")
        assert (entries(x), labels) == (ENTRIES, LABELS)
        assert genten.from_table(table, ["day", "n"])[1]["day"] == ["2020-01-02", "2020-01-09"]


def test_empty_labels_are_kept_with_a_warning(read):
    with pytest.warns(UserWarning, match="'n' has 1 empty cells, the first in row 2"):
        assert read("who,n\na,10\nb,\nb,9\n")[1]["n"] == ["", "9", "10"]
    with pytest.warns(UserWarning, match="empty cells"):
        x, labels = genten.from_table(
            pandas.DataFrame({"a": [1, "x", None], "b": [1, 1, 1]}), ["a", "b"]
        )
    assert (labels["a"], x.values().sum()) == (["", "1", "x"], 3)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("who,m,amount\na,1,1\n", "no column 'n'; its columns are 'who', 'm', 'amount'"),
        ("who,n,amount\n", "no rows"),
        ("who,n,n,amount\na,1,1,1\n", "two columns are named 'n'"),
        ("who,n,amount\na,1,1\n\nb,2\n", "line 4: found 2 fields, but there are 3"),
        ('who,n,amount\na,1,"1\nb,2,2\n', "line 2: a quote is not closed"),
        ("who,n,amount\na,1,1\nb,2,\n", "row 2 of the data: column 'amount' has an empty cell"),
        ("who,n,amount\na,1,NA\n", "'NA', which is not a finite number"),
        ('who,n,amount\na,1,"1,234"\n', "thousands separators"),
        ("who;n;amount\na;1;1.234\nb;1;2,5\n", "'1.234'.*thousands separators"),
        (CSV, r"\('007', '10'\) occurs more than once"),
        (b"PAR1 and no more", "cannot be read"),
    ],
)
def test_a_bad_table_is_named(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents, value="amount", duplicates="error")


def test_a_missing_extra_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        read(CSV)


def test_known_fit_of_icews14():
    x, labels = genten.from_table(
        real_data("icews14.tsv.gz"), ["source", "event", "target", "date"]
    )
    assert x.shape == (2885, 176, 2645, 365)
    model = genten.cp_als(x, 8, init=known_start(x.shape, 8), max_iter=20, tol=0, labels=labels)
    assert model.fit == pytest.approx(0.0057251615, abs=1e-9)
