"""Prints the tables of docs/method/gpu.md. `make gpu-counts` runs it. Counts are not timings."""

import sys
from pathlib import Path

import simulator
import torch

simulator.install()
sys.path.append(str(Path(__file__).parents[2]))
import counting  # noqa: E402

import torch_genten as genten  # noqa: E402
from benchmarks import workloads  # noqa: E402

# So many programs of each launch are run, chosen at random.
PROGRAMS = 48
# Seconds for B and C on a P100, from Phipps and Kolda (2019).
P100 = {
    "lbnl-like": (0.4, 0.1),
    "uber-like": (0.2, 0.1),
    "enron-like": (2.0, 1.7),
    "vast-like": (4.1, 1.5),
    "nell2-like": (1.6, 1.8),
}


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def launches():
    x = counting.ones((30, 28, 26), 600)
    for name, solve in (counting.ALS | counting.ENTRYWISE).items():
        usual = counting.iterations(solve, x, 16, 2)[-1]
        torch.use_deterministic_algorithms(True)
        repeatable = counting.iterations(solve, x, 16, 2)[-1]
        torch.use_deterministic_algorithms(False)
        yield name, len(usual.launches), len(usual.waits), len(repeatable.launches)


def prepared(name, dtype, *algorithms):
    indices, values, shape = workloads.generate(name)
    x = (
        torch.tensor(indices).to(simulator.GPU),
        torch.tensor(values).to(simulator.GPU, dtype),
        shape,
    )
    return [genten.prepare(x, algorithm=algorithm) for algorithm in algorithms]


def traffic():
    for dtype in (torch.float32, torch.float64):
        layouts = prepared("uniform", dtype, "packed", "permuted", "blocked")
        for rank in (10, 16, 50, 128):
            found = [counting.mttkrp_traffic(layout, rank, PROGRAMS) for layout in layouts]
            cells = (
                f"{t.sectors:.2f} ({t.sectors / t.least:.2f}×) / {t.atomics:.2f}" for t in found
            )
            yield f"{rank}, {str(dtype).removeprefix('torch.')}", f"{found[0].least:.2f}", *cells


def like_frostt():
    for name, (b_seconds, c_seconds) in P100.items():
        layouts = prepared(name, torch.float64, "blocked", "permuted")
        b, c = (counting.mttkrp_traffic(layout, 16, PROGRAMS) for layout in layouts)
        ratios = b.sectors / c.sectors, b.atomics / c.atomics, b_seconds / c_seconds
        yield name, f"{ratios[0]:.2f}", f"{ratios[1]:.0f}", f"{ratios[2]:.1f}"


if __name__ == "__main__":
    torch.manual_seed(0)
    table(["One iteration", "Launches", "Waits", "Launches, deterministic"], launches())
    kernels = ["`packed`", "`permuted` (C)", "`blocked` (B)"]
    table(["Rank, dtype", "Least sectors", *kernels], traffic())
    table(["Tensor", "Sectors, B / C", "Atomics, B / C", "P100 time, B / C"], like_frostt())
