"""Run on any number of processes. Each compares with the solver for one process."""

import gzip
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from shared import FOLDER, ME, SIZE, check_same

import torch_genten as genten
from torch_genten.distributed.processes import join
from torch_genten.io.shards import Shard, deal_out
from torch_genten.solvers.als import accelerated, search
from torch_genten.tensors.coo import Coo
from torch_genten.tensors.disk.budget import Budget

torch.manual_seed(0)
SHAPE = (40, 3, 500)
INDICES = torch.stack([(torch.rand(3000) ** 3 * n).long() for n in SHAPE])
VALUES = torch.rand(3000, dtype=torch.float64)
# Uneven, with repeats across shards, and the last shard empty if there are several.
MINE = (torch.rand(3000) ** 2 * max(SIZE - 1, 1)).long() == ME
WHOLE, SHARD = (INDICES, VALUES, SHAPE), (INDICES[:, MINE], VALUES[MINE], SHAPE)
# Each step of the search still runs, but the processes are spared hundreds of exchanges.
search._SHORT_TRIAL = search._LONG_TRIAL = 1


def same_as_one_process():
    start = [torch.rand(n, 4).double() for n in SHAPE]
    for options in (
        {},
        {"nonnegative": True, "init": "random"},
        {"nonnegative": [2], "l2": 0.1, "restarts": 2},
        {"init": start, "fixed_modes": [1]},
        {"init": "svd"},
    ):
        options |= {"seed": 1, "max_iter": 6, "tol": 0}
        check_same(
            genten.distributed.cp_als(SHARD, 4, **options), genten.cp_als(WHOLE, 4, **options)
        )
    # With this many cells, the start is put together from fibers and swept components alone.
    large = (400, 30, 500)
    options = {"seed": 1, "max_iter": 2, "nonnegative": [1]}
    check_same(
        genten.distributed.cp_als((*SHARD[:2], large), 4, **options),
        genten.cp_als((*WHOLE[:2], large), 4, **options),
    )
    lone = (
        torch.zeros(2, 1).long(),
        torch.tensor([3e200 * (ME == 0)], dtype=torch.float64),
        (2, 2),
    )
    assert genten.distributed.cp_als(lone, 1).weights.item() == pytest.approx(3e200)


def float32_sweeps_and_refinement():
    options = {"seed": 1, "nonnegative": [0], "checkpoint": FOLDER / "rough"}
    with mock.patch.object(accelerated, "_MIN_FLOAT32_WORK", 0):
        cut = genten.distributed.cp_als(SHARD, 4, max_iter=5, **options)
        whole = genten.distributed.cp_als(SHARD, 4, resume=True, **options)
        refined = genten.distributed.cp_als(SHARD, 4, resume=True, refine=2, **options)
    x = torch.zeros(SHAPE).double().index_put_(tuple(INDICES), VALUES, accumulate=True)
    for model in (cut, whole, refined):
        residual = x - torch.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)
        assert model.fit == pytest.approx(1 - float(residual.norm() / x.norm()), abs=1e-12)
    assert cut.fit < whole.fit <= refined.fit
    assert whole.fit == pytest.approx(
        genten.cp_als(WHOLE, 4, seed=1, nonnegative=[0]).fit, rel=1e-3
    )


def even_load_despite_one_heavy_slice():
    indices = torch.stack(
        [torch.zeros(20_000).long(), torch.arange(20_000) % 200, torch.arange(20_000) // 200]
    )
    part = indices[:, : 20_000 * (ME == 0)]
    shard = Shard.of(Coo(part, torch.ones(part.shape[1]), (1000, 200, 100)))
    found, _ = deal_out(shard, Budget.of(None), "sum", print, join())
    assert found.item.nnz == pytest.approx(20_000 / SIZE, rel=0.02)


def one_process_stops_all_and_all_resume():
    options = {"seed": 1, "max_iter": 6, "tol": 0, "checkpoint": FOLDER / "c"}
    stop = (lambda record, _: record.iteration == 2) if ME == SIZE - 1 else None
    assert len(genten.distributed.cp_als(SHARD, 4, callback=stop, **options).history) == 2
    model = genten.distributed.cp_als(SHARD, 4, resume=True, **options)
    check_same(model, genten.cp_als(WHOLE, 4, **options | {"checkpoint": None}))


def errors_reach_everyone():
    last = ME == SIZE - 1
    with pytest.raises(IndexError, match="out of range for mode 0"):
        genten.distributed.cp_als((INDICES + last * 40, VALUES, SHAPE), 2)
    with pytest.raises(ValueError, match="holds inf at coordinate"):
        genten.distributed.cp_als((INDICES, VALUES / (not last), SHAPE), 2)
    with pytest.raises(RuntimeError, match="division by zero"):
        genten.distributed.cp_als(SHARD, 2, callback=lambda *_: 0 / (not last))
    if SIZE > 1:
        with pytest.raises(
            ValueError, match=f"rank is 2 on process 0, but 3 on process {SIZE - 1}"
        ):
            genten.distributed.cp_als(SHARD, 2 + last)
        with pytest.raises(ValueError, match="the shape is"):
            genten.distributed.cp_als((INDICES, VALUES, (40, 3, 500 + last)), 2)


def each_reads_a_part():
    lines = [f"{i} {j} {k} 1\r\n" for i, j, k in (INDICES + 1).T.tolist()] + ["0 1 1 1"]
    text, names = "".join(lines), [FOLDER / f"part{k}" for k in range(5)]
    if ME == 0:
        (FOLDER / "plain").write_bytes(f"\ufeff# note\r\ni j k v\r\n{text}".encode())
        (FOLDER / "zipped").write_bytes(gzip.compress(text.encode()))
        (FOLDER / "bad").write_text("".join(lines[:2900]) + "1 1\n" + text)
        genten.save(genten.load(FOLDER / "plain"), FOLDER / "x.safetensors")
        genten.save(torch.ones(2, 2), FOLDER / "dense.safetensors")
        (FOLDER / "gap").write_text("1 1 2\n1 2 -999\n2 2 3\n")
        for k, name in enumerate(names):
            name.write_text("".join(lines[k * 1000 : (k + 1) * 1000]))
    dist.barrier()
    expected = genten.load(FOLDER / "plain").to_dense()
    for paths in (FOLDER / "plain", FOLDER / "zipped", FOLDER / "x.safetensors", names):
        indices, values, shape = genten.distributed.load(paths)
        assert (
            paths != FOLDER / "plain"
            or SIZE == 1
            or len(values) == pytest.approx(3000 / SIZE, rel=0.05)
        )
        total = torch.zeros(shape).double().index_put_(tuple(indices), values, accumulate=True)
        dist.all_reduce(total)
        assert torch.equal(total, expected)
    with pytest.raises(ValueError, match="bad, line 2901: found 2 fields"):
        genten.distributed.load(FOLDER / "bad")
    with pytest.raises(ValueError, match="only a sparse tensor"):
        genten.distributed.load(FOLDER / "dense.safetensors")
    _, values, _ = genten.distributed.load(FOLDER / "gap", missing_value=-999)
    total = values.sum()
    dist.all_reduce(total)
    assert total == 5


same_as_one_process()
float32_sweeps_and_refinement()
even_load_despite_one_heavy_slice()
one_process_stops_all_and_all_resume()
errors_reach_everyone()
each_reads_a_part()
print("all hold")
