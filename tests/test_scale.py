"""Size, long lives and forks."""

import gc
import gzip
import math
import os
import subprocess
import sys

import pytest
import torch
import warm
from reference import ALGORITHMS, random_sparse

import torch_genten as genten
from torch_genten.cli import main
from torch_genten.ops import handles
from torch_genten.support import machine
from torch_genten.support.machine import memory_bytes


@pytest.mark.skipif(memory_bytes() < 12e9, reason="needs 9 GB of address space")
def test_offsets_past_2_to_the_31():
    # The factor is never filled, so its pages are never touched.
    rows, rank = 2**24 + 9, 128
    factor, small = torch.empty(rows, rank), torch.ones(1, rank)
    factor[-1] = 2
    indices = torch.tensor([[0], [rows - 1]], dtype=torch.int32)
    assert torch.ops.genten.cp_values(indices, [small, factor]).tolist() == [256]
    results = [
        torch.ops.genten.mttkrp(indices, small[0, :1], [small, factor], 0, None, perm)
        for perm in (None, indices[0])
    ]
    for algorithm in ALGORITHMS:
        results.append(
            genten.prepare((indices, small[0, :1], (1, rows)), algorithm=algorithm).mttkrp(
                [small, factor], 0
            )
        )
    assert [result.tolist() for result in results] == [[[2] * rank]] * 5


@pytest.mark.slow
def test_hundreds_of_runs_keep_nothing():
    x = random_sparse((5, 6, 7), 50)

    def alive(runs):
        for _ in range(runs):
            genten.cp_als(x, 2, max_iter=1)
        gc.collect()
        return len(gc.get_objects()), len(handles._owners)

    (objects, owners), (more_objects, more_owners) = alive(10), alive(250)
    assert more_objects < objects + 50
    assert more_owners == owners


def test_forked_workers_after_the_parent_has_used_its_threads():
    code = """
import torch, torch_genten as genten
torch.set_num_threads(2)
indices, values = torch.randint(300, (3, 200_000)), torch.rand(200_000).double()
factors = [torch.rand(300, 16).double() for _ in indices]
prepared = genten.prepare((indices, values, (300,) * 3))
def work(mode):
    fit = genten.cp_als((indices, values, (300,) * 3), 4, seed=0, max_iter=1).fit
    raw = torch.ops.genten.mttkrp(indices, values, factors, mode)
    return [raw, prepared.mttkrp(factors, mode), torch.ops.genten.cp_values(indices, factors), fit]
expected = [work(mode) for mode in range(3)]
loader = torch.utils.data.DataLoader(
    range(3), batch_size=None, collate_fn=work, num_workers=2,
    multiprocessing_context="fork", timeout=60
)
torch.testing.assert_close(list(loader), expected)
print("same")
"""
    assert warm.output("-c", code, timeout=120) == "same\n"


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete, genten.gcp])
def test_factors_that_cannot_fit_are_refused_at_once(solve):
    x = torch.tensor([[0], [10**15]]), torch.ones(1), (1, 10**15 + 1)
    with pytest.raises(MemoryError, match=r"needs at least [\d,.]+ GB of memory, but there are"):
        solve(x, 2)


def test_the_limit_on_the_order():
    assert genten.cp_als((torch.zeros(64, 1).long(), torch.ones(1), (2,) * 64), 1).fit > 0.99
    with pytest.raises(ValueError, match="65 modes, but the limit is 64"):
        genten.prepare((torch.zeros(65, 1).long(), torch.ones(1), (2,) * 65))


@pytest.mark.parametrize(
    "make",
    [
        lambda: genten.nn.CPEmbedding((10**15, 2), 4),
        lambda: genten.nn.CPLinear(2, 2, 10**15),
        lambda: genten.nn.CPConv2d(2, 2, 3, 10**15),
        lambda: genten.nn.CPConv2d.from_conv(torch.nn.Conv2d(2, 2, 3), 10**15),
        lambda: torch.ops.genten.mttkrp(
            torch.zeros(2, 1).long(), torch.ones(1), [torch.ones(1).expand(10**15, 1)] * 2, 0
        ),
    ],
)
def test_parameters_and_results_that_cannot_fit_are_refused(make):
    with pytest.raises(MemoryError, match=r"needs at least [\d,.]+ GB of memory, but there are"):
        make()


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """An empty folder in place of the system's, with nothing remembered of the real one."""
    (tmp_path / "memory").mkdir()
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    memory_bytes.cache_clear()
    yield tmp_path
    memory_bytes.cache_clear()


@pytest.mark.parametrize("file", ["memory.max", "memory/memory.limit_in_bytes"], ids=["v2", "v1"])
def test_a_container_s_limit_counts(cgroup, file):
    (cgroup / file).write_text("1500000000\n")
    with pytest.raises(MemoryError, match=r"at least 3\.2 GB of memory, but there are 1\.5 GB"):
        genten.cp_als((torch.zeros(2, 1).long(), torch.ones(1).double(), (1, 10**8)), 2)


@pytest.mark.parametrize(
    ("line", "root", "name"),
    [("0::", "", "memory.max"), ("4:cpu,memory:", "memory", "memory.limit_in_bytes")],
    ids=["v2", "v1"],
)
@pytest.mark.parametrize("limited", ["slurm", "slurm/job:7", "slurm/job:7/step"])
def test_so_does_that_of_any_group_above_ours(cgroup, line, root, name, limited):
    (cgroup / "own").write_text(f"9:pids:/other\n{line}/slurm/job:7/step\n")
    for group in ("other", "slurm", "slurm/job:7", "slurm/job:7/step", "slurm/job:8"):
        ours = group in "slurm/job:7/step"
        (cgroup / root / group).mkdir()
        (cgroup / root / group / name).write_text(
            "7000" if group == limited else "9000" if ours else "5"
        )
    assert memory_bytes() == 7000


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, 4),
        ({"cpu.max": "900000 100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 4),
    ],
)
def test_the_command_keeps_within_a_cpu_quota(cgroup, monkeypatch, capsys, files, threads):
    (cgroup / "cpu").mkdir()
    for name, text in files.items():
        (cgroup / name).write_text(f"{text}\n")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    torch.set_num_threads(4)
    main(["--version"])
    assert f" {threads} threads" in capsys.readouterr().out


def test_a_container_without_a_limit_has_the_machine_s_memory(cgroup):
    (cgroup / "memory.max").write_text("max\n")
    (cgroup / "memory.current").write_text("1000\n")
    assert memory_bytes() == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def test_a_table_s_line_with_no_end_is_refused(tmp_path):
    megabyte = gzip.compress(b"x" * 2**20)
    (tmp_path / "t").write_bytes(gzip.compress(b"a,b\n1,2\n") + megabyte * 5000)
    with pytest.raises(ValueError, match="line 3: the line is longer than the limit of 64 MiB"):
        genten.from_table(tmp_path / "t", ["a", "b"])


def growth_of_the_peak(setup, work):
    """Returns the bytes by which `work` raises the peak memory of a new process."""
    code = f"""
import re, torch, torch_genten as genten
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
{setup}
before = peak()
{work}
print(peak() - before)"""
    if sys.platform != "linux":
        pytest.skip("the peak is read from /proc")
    return int(subprocess.check_output([sys.executable, "-c", code], timeout=300))


@pytest.mark.parametrize(("shape", "rank"), [((12, 1500, 1500), 16), ((300, 300, 300), 100)])
@pytest.mark.slow
def test_a_dense_run_needs_at_most_a_quarter_of_the_tensor(shape, rank):
    growth = growth_of_the_peak(
        f"genten.cp_als(torch.rand(5, 5, 5), 2, nonnegative=True)\n"
        f"x = torch.rand({shape}, dtype=torch.float64)",
        f"genten.cp_als(x, {rank}, nonnegative=True, max_iter=2)",
    )
    assert growth <= 8 * math.prod(shape) / 4


@pytest.mark.slow
def test_completion_of_ten_million_rows_needs_a_few_copies_of_the_factors():
    rows, rank = 10**7, 8
    growth = growth_of_the_peak(
        f"x = torch.randint(200, (3, 20_000)), torch.rand(20_000), ({rows}, 200, 200)",
        f"genten.cp_complete(x, {rank}, duplicates='mean', max_iter=2)",
    )
    assert growth <= 4 * (4 * rows * rank)
