"""Tables and files that several processes read together, against one process's reading."""

import contextlib
import gzip
import io
import json
import random
import warnings

import pandas as pd
import pytest
import torch
import torch.distributed as dist
from shared import FOLDER, IS_LAST, ME, SIZE, check_same

import torch_genten as genten
from torch_genten.cli import main
from torch_genten.solvers.als import search
from torch_genten.solvers.completion import search as completion_search

# Each step of the searches still runs, but the processes are spared thousands of exchanges.
search._SHORT_TRIAL = search._LONG_TRIAL = 1
completion_search._MAX_SWEEPS = completion_search._SWEEPS_AFTER_PRUNING = 2
completion_search._CYCLES = 1
random.seed(0)
ROWS = pd.DataFrame(
    {
        "user": [f"u{random.randrange(10 + k // 20)}" if k != 777 else "" for k in range(1500)],
        "item": [random.randrange(12) for _ in range(1500)],
        "time": [f"{1 + k // 100}/02/2024 {random.randrange(24)}:30" for k in range(1500)],
        "n": ["1,300", *(str(random.randrange(1, 9)) for _ in range(1497)), "NA", "2.5"],
    }
)
MODES = ["user", "item", "time:date"]
OPTIONS = {"value": "n", "skip_missing": True, "duplicates": "mean", "log1p": True, "scale": "item"}
if ME == 0:
    ROWS.to_csv(FOLDER / "t.csv", index=False)
    ROWS.to_parquet(FOLDER / "t.parquet", row_group_size=200)
genten.distributed.processes.join()
dist.barrier()


def read(function, table, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        x, labels = function(table, MODES, **options)
    with warnings.catch_warnings(action="ignore"):  # that the copy exceeds the budget
        indices, values, shape = genten.prepare(x).coo()
    dense = torch.zeros(shape).double().index_put_(tuple(indices), values)
    return dense, labels, [str(warning.message) for warning in caught]


def tables():
    own = ROWS[ME::SIZE]
    own.to_csv(FOLDER / f"own{ME}.csv", index=False)
    # The last process has no rows, and the first has the items as text.
    uneven = ROWS[ME :: max(SIZE - 1, 1)][: 0 if IS_LAST and ME else None]
    uneven = uneven if ME else uneven.astype({"item": str})
    for table in (FOLDER / "t.csv", FOLDER / "t.parquet", FOLDER / f"own{ME}.csv", uneven):
        is_shared = not isinstance(table, pd.DataFrame) and table.stem == "t"
        wanted, labels, warned = read(genten.from_table, table if is_shared else ROWS, **OPTIONS)
        for memory in ("10KB", None):
            found = read(genten.distributed.from_table, table, memory=memory, **OPTIONS)
            assert len(found[0].nonzero()) == pytest.approx(len(wanted.nonzero()) / SIZE, rel=0.1)
            dist.all_reduce(found[0])
            torch.testing.assert_close(found[0], wanted)
            assert found[1] == labels
            assert found[1].transform["divisors"] == pytest.approx(labels.transform["divisors"])
            assert found[2] == warned if is_shared else len(found[2]) == len(warned) == 2


def from_a_table_to_a_model():
    with warnings.catch_warnings(action="ignore"):
        x, labels = genten.from_table(ROWS, MODES)
        shard, agreed = genten.distributed.from_table(ROWS[ME::SIZE], MODES)
    options = {"init": [torch.ones(n, 1) for n in x.shape], "max_iter": 2}
    model = genten.distributed.gcp(shard, 1, labels=agreed, **options)
    check_same(model, genten.gcp(x, 1, **options))
    assert model.labels == labels


def errors_reach_everyone():
    from_table = genten.distributed.from_table
    with pytest.raises(ValueError, match="has no column 'item'"):
        from_table(ROWS.drop(columns=["item"] * IS_LAST), ["item", "n"])
    with pytest.raises(ValueError, match=r"row 1,499 of the data: column 'n' has 'NA'"):
        from_table(FOLDER / "t.csv", ["item", "time:date"], value="n", memory="10KB")
    with pytest.raises(ValueError, match=r"\('a', 'b'\) occurs more than once"):
        from_table({"x": ["a"], "y": ["b"]}, ["x", "y"], duplicates="error")
    with pytest.raises(ValueError, match="log1p needs values above -1"):
        from_table({"x": [ME], "y": [1], "v": [-2 * IS_LAST]}, ["x", "y"], value="v", log1p=True)


def command(line):
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert main([*line.split(), "--json"]) == 0
    return json.loads(out.getvalue()) if ME == 0 else None


def files_and_the_command():
    torch.manual_seed(0)
    indices = torch.stack([torch.randint(n, (2000,)) for n in (30, 20, 25)])
    x = indices, torch.randint(1, 5, (2000,)).double(), (33, 20, 25)
    lines = [
        f"{i} {j} {k} {v:g}\n" for (i, j, k), v in zip((indices + 1).T.tolist(), x[1], strict=True)
    ]
    text = "".join(["33 20 25 2000\n", *lines])
    if ME == 0:
        (FOLDER / "x.tns").write_text(text)
        (FOLDER / "x.gz").write_bytes(gzip.compress(text.encode()))
        genten.save(x, FOLDER / "x.safetensors")
    dist.barrier()
    options = {"init": "random", "seed": 0, "max_iter": 2}
    expected = genten.cp_als(x, 2, **options)
    for name in ("x.tns", "x.gz", "x.safetensors"):
        with warnings.catch_warnings(action="ignore"):  # that the first line holds the sizes
            check_same(
                genten.distributed.cp_als(FOLDER / name, 2, memory="30KB", **options), expected
            )
    expected = genten.cp_complete(x, 2, duplicates="mean", l2=1, **options)
    line = f"cp {FOLDER / 'x.tns'} --rank 2 --init random --seed 0 --max-iter 2 --memory 30KB"
    found = command(
        f"{line} --complete --duplicates mean --l2 1 --output {FOLDER / 'm.safetensors'}"
    )
    if ME == 0:
        assert (found["nnz"] + found["merged"], found["on_disk"]) == (2000, True)
        check_same(genten.load(FOLDER / "m.safetensors"), expected, 1e-4)
    line = f"cp {FOLDER / 't.csv'} --modes user,item --rank 1,2 --restarts 2 --max-iter 2"
    found = command(f"{line} --holdout 0.2 --log1p --scale item")
    assert ME or (found["modes"], len(found["ranks"])) == (["user", "item"], 2)


tables()
from_a_table_to_a_model()
errors_reach_everyone()
files_and_the_command()
print("all hold")
