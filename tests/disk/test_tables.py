"""Tables in batches: the result must not depend on where those end, nor the memory on the rows."""

import collections
import gzip
import os
import random
import subprocess
import sys
import threading
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import torch

import torch_genten as genten
from torch_genten.cli import main
from torch_genten.tensors.disk.tensor import DiskTensor

# With this budget, a block of text has 100 bytes, and a batch of other rows has 16.
TINY = 10_000
FILLER = 60
TOKYO = {"time_zone": "Asia/Tokyo"}


def by_labels(x, labels):
    with warnings.catch_warnings(action="ignore"):  # that the copy exceeds the budget
        indices, values, _ = genten.prepare(x).coo()
    cells = (map(list.__getitem__, labels.values(), cell) for cell in indices.T.tolist())
    return dict(zip(map(tuple, cells), values.tolist(), strict=True))


def outcome(table, modes, **options):
    """Returns the entries and the labels, or else the error; and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            x, labels = genten.from_table(table, modes, **options)
            result = by_labels(x, labels), labels
        except ValueError as error:
            result = str(error)
    return result, sorted(str(warning.message) for warning in caught)


@pytest.fixture
def events():
    draw = random.Random(0)
    rows = [
        (
            f"u{draw.randrange(40)}",
            draw.randrange(30),
            f"y{draw.randrange(3)}",
            draw.randrange(1, 9),
        )
        for _ in range(3000)
    ]
    return pa.table(list(zip(*rows, strict=True)), names=["user", "item", "year", "n"]), rows


def written(table, form, folder):
    path = folder / form
    if form == "frame":
        return table.to_pandas().astype({"user": "category"})
    if form == "folder":
        pa.parquet.write_to_dataset(table, path, partition_cols=["year"], row_group_size=300)
    elif form == "parquet":
        pa.parquet.write_table(table, path, row_group_size=700)
    else:
        pa.csv.write_csv(table, folder / "csv")
        (folder / "gz").write_bytes(gzip.compress((folder / "csv").read_bytes()))
    return path


@pytest.mark.parametrize("form", ["csv", "gz", "parquet", "folder", "frame"])
@pytest.mark.parametrize(("duplicates", "merge"), [("sum", sum), ("mean", np.mean), ("max", max)])
@pytest.mark.usefixtures("short_searches")
def test_a_table_goes_to_disk(events, form, duplicates, merge, tmp_path):
    table, rows = events
    readings = collections.defaultdict(list)
    for user, item, year, n in rows:
        readings[user, str(item), year].append(n)
    x, labels = genten.from_table(
        written(table, form, tmp_path), ["user", "item", "year"], value="n", duplicates=duplicates,
        memory="100KB",
    )  # fmt: skip
    assert isinstance(x._tensor, DiskTensor)
    assert labels["item"] == list(map(str, range(30)))
    assert by_labels(x, labels) == pytest.approx({c: merge(v) for c, v in readings.items()})
    # Every form gives the same tensor, so one of them suffices for the search for a start.
    init = "auto" if form == "csv" else [torch.ones(length, 1) for length in x.shape]
    assert genten.cp_complete(x, 1, init=init, max_iter=1, labels=labels).labels == labels


def test_many_rows_of_few_cells_end_in_memory(events):
    x, _ = genten.from_table(events[0], ["item", "year"], memory="100KB")
    assert (x.is_sparse, x.sum()) == (True, 3000)


def test_transforms_labels_and_a_folder(events, tmp_path):
    modes, options = ["user", "item", "year"], {"value": "n", "log1p": True, "scale": "year"}
    x, labels = genten.from_table(events[0], modes, **options, memory="100KB")
    genten.prepare(x, folder=tmp_path / "x")
    again, stored = genten.load(tmp_path / "x", return_labels=True)
    assert (stored, stored.transform) == (labels, labels.transform)
    wanted = by_labels(*genten.from_table(events[0], modes, **options))
    assert by_labels(again, stored) == pytest.approx(wanted)


def text(first, last, filler="a,b,1", header="x,y,v"):
    """Puts many blocks between two rows."""
    return "\n".join([header, first, *[filler] * FILLER, last, ""])


SEMICOLONS = {"filler": "a;b;1", "header": "x;y;v"}
TABS = {"filler": "a\tb\t1", "header": "x\ty\tv"}


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        (text('p,q,"1,300"', "r,s,2.5"), 1300),
        (text("r,s,2.5", 'p,q,"1,300"'), 1300),
        (text('p,q,"1,300"', 'r,s,"$2"'), 1300),
        (text('p,q,"1,300"', "r,s,2"), "row 1 of the data"),
        (text("p;q;1.300", "r;s;1.000,5", **SEMICOLONS), 1300),
        (text("p;q;1.5", "r;s;2,5", **SEMICOLONS), "has '1.5', which is not"),
        (text("p;q;1.300", "r;s;2.5", **SEMICOLONS), 1.3),
        (text("p;q;1.300", "r;s;2.500", **SEMICOLONS), 1.3),
        (text("p,q,$3", "r,s,€2"), 3),
        (text("p,q,3", "r,s,x", filler="a,b,1\nc,d,?"), "row 3 of the data: column 'v' has '?'"),
        (text("p,q,3", "r,s"), f"line {FILLER + 3}: found 2 fields"),
        (text("p,q,3", 'r,"s,2'), f"line {FILLER + 3}: a quote is not closed"),
        (text('r,"s,2', "p,q,3"), "line 2: a quote is not closed"),
        (text("p,q,3", "r,s,1", filler='a,"one\ntwo ""2""\nthree\nfour",1'), 3),
        (text('r,"s,2', 't,u",2\np,q,3'), 3),
        (text('p\tq\t3\n"r"\ts\t1', 't\t"u\t2', **TABS), 3),
        (text('r\t"s\t2', 't\tu"\t2\np\tq\t3', **TABS), 3),
        (text("p  q  3", '"r r" s 1', filler="a b 1", header="x y v"), "line 2: found 5 fields"),
        (text("p,q,3", "x,y,v\n,,\n,s,1"), 3),
        (text("p,q,3", "r,s,1").replace("\n", "\r"), 3),
        (text("p,q,3", "r,s,1").replace("\n", "\r\n"), 3),
        (text("p,q,3", "é,s,1").encode("cp1252"), 3),
        (text("é,q,3", "").encode() + b"\xe9,s,1", f"line {FILLER + 4}: the text is not UTF-8"),
        (b"x,y,v\n\xe9,s,1\n" + text("p,q,3", "é,s,1").encode(), "line 2: the text is not UTF-8"),
    ],
    ids=lambda case: "",
)
def test_a_far_row_decides_how_another_is_read(content, wanted, tmp_path):
    path = tmp_path / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    found, warned = outcome(path, ["x", "y"], value="v", memory=TINY)
    assert (found, warned) == outcome(path, ["x", "y"], value="v")
    assert wanted in found if isinstance(wanted, str) else found[0]["p", "q"] == wanted


@pytest.mark.parametrize(
    ("early", "late", "options", "wanted"),
    [
        ("01/02/2024 08:00", "13/02/2024 09:00", {}, ["2024-02-01", "2024-02-13"]),
        ("86400", "1700000000", {}, "mixes units"),
        ("200000000", "1700000000", {}, ["1976-05-03", "2023-11-14"]),
        ("1700000000", "1700000000000", {}, "mixes units"),
        ("20000", "45355", {}, ["1954-10-03", "2024-03-04"]),
        ("1/2/2024 23:00Z", "13/2/2024 9:00Z", TOKYO, ["2024-02-02", "2024-02-13"]),
        ("2024-02-01 23:00", "2024-02-12 23:00Z", TOKYO, ["2024-02-01", "2024-02-13"]),
    ],
)  # fmt: skip
def test_a_far_time_decides_how_another_is_read(early, late, options, wanted):
    table = {"t": [early] * FILLER + [late], "y": ["a"] * (FILLER + 1)}
    found, warned = outcome(table, ["t:date", "y"], memory=TINY, **options)
    assert (found, warned) == outcome(table, ["t:date", "y"], **options)
    assert wanted in found if isinstance(wanted, str) else found[1]["t:date"] == wanted


def test_wide_tables_stacks_totals_and_given_labels(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for shift, path in enumerate(paths):
        rows = [[k + 1, k * k % 7 + 1] for k in range(shift, FILLER)]
        lines = [f"r{k},{a},{b},NA,word" for k, (a, b) in enumerate(rows)]
        last = "All,{},{},5,word".format(*np.sum(rows, 0))
        path.write_text("\n".join(["x,2020,2021,2022,note", *lines, last]))
    known = {"x": [f"r{k}" for k in range(50)] + ["All"]}
    options = {"stack": "file", "wide": "year", "skip_missing": True, "labels": known}
    found, warned = outcome(paths, ["x"], memory=TINY, **options)
    assert (found, warned) == outcome(paths, ["x"], **options)
    assert (found[0]["b", "r0", "2020"], found[0]["a", "All", "2022"]) == (2, 5)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs a named pipe")
def test_a_pipe_can_be_read_twice(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    writer = threading.Thread(target=path.write_text, args=[text('p,q,"1,300"', "r,s,2.5")])
    writer.start()
    assert outcome(path, ["x", "y"], value="v", memory=TINY)[0][0]["p", "q"] == 1300
    writer.join()


@pytest.mark.usefixtures("short_searches")
def test_the_command(events, tmp_path, capsys):
    line = f"cp {written(events[0], 'csv', tmp_path)} --modes user,item,year --value n --rank 2"
    line += " --loss poisson --seed 0 --init random --max-iter 3 --dtype float32 --output"
    assert main([*line.split(), str(tmp_path / "a.safetensors")]) == 0
    assert main([*line.split(), str(tmp_path / "b.safetensors"), "--memory", "100KB"]) == 0
    assert capsys.readouterr().out.count("on disk") == 1
    wanted, found = (genten.load(tmp_path / f"{name}.safetensors") for name in "ab")
    assert (found.labels, found.weights.dtype) == (wanted.labels, torch.float32)
    assert found.history[-1].loss == pytest.approx(wanted.history[-1].loss, rel=1e-3)


PEAK = """
import sys, torch_genten as genten
from torch_genten.support.memory import peak_bytes
genten.from_table(sys.argv[1] + "small", ["a", "b", "c"], value="v")
before = peak_bytes()
genten.from_table(sys.argv[1], ["a", "b", "c"], value="v", memory=int(sys.argv[2]))
print(peak_bytes() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is Linux's")
@pytest.mark.parametrize(("memory", "bytes_for_a_row"), [(10**10, 80), (30_000_000, 20)])
@pytest.mark.slow
def test_peak_memory(memory, bytes_for_a_row, tmp_path):
    rows, draw = 4_000_000, np.random.default_rng(0)
    names = pa.array([f"a long label, number {k}" for k in range(1000)])
    columns = {name: names.take(draw.integers(1000, size=rows)) for name in "abc"}
    table = pa.table(columns | {"v": draw.random(rows)})
    pa.parquet.write_table(table, tmp_path / "t")
    pa.parquet.write_table(table[:1000], tmp_path / "tsmall")
    peak = subprocess.check_output([sys.executable, "-c", PEAK, tmp_path / "t", str(memory)])
    assert int(peak) < bytes_for_a_row * rows
