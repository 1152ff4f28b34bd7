"""Finds the idioms of Python's standard library, as the components of a sparse tensor.

Entry (file, function, name) is 1 if a function of that name, in that file, calls that name. A
component is then a set of files whose like-named functions all call the same things.
"""

import argparse
import ast
import sysconfig
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

import torch_genten as genten

RANK = 12
MODES = ("files", "functions", "calls")
SKIPPED_FOLDERS = {"test", "tests", "idle_test", "site-packages", "dist-packages"}


def calls_in(source: bytes) -> Iterator[tuple[str, str]]:
    """Yields (function's name, called name) for each call within a function of this source."""
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(source)
    for function in ast.walk(tree):
        if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef):
            for node in ast.walk(function):
                match node:
                    case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
                        yield function.name, name


def python_files(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.is_dir() and path.name not in SKIPPED_FOLDERS:
            yield from python_files(path)
        elif path.suffix == ".py":
            yield path


def count_calls(library: Path) -> tuple[torch.Tensor, list[list[str]]]:
    """Returns the sparse (file, function, called name) tensor, and the labels of each mode."""
    entries = {
        (str(path.relative_to(library)), *call)
        for path in python_files(library)
        for call in calls_in(path.read_bytes())
        # Every class has special methods, so they would crowd out all else.
        if not call[0].startswith("__")
    }
    columns = list(zip(*sorted(entries), strict=True))
    labels = [sorted(set(column)) for column in columns]
    numbers = [{label: number for number, label in enumerate(mode)} for mode in labels]
    indices = [[number[x] for x in column] for number, column in zip(numbers, columns, strict=True)]
    values = torch.ones(len(entries), dtype=torch.float64)
    return torch.sparse_coo_tensor(torch.tensor(indices), values, check_invariants=True), labels


def heaviest(column: torch.Tensor, labels: list[str]) -> str:
    sizes, rows = column.abs().topk(5)
    return ", ".join(labels[row] for row in rows[sizes > 0.25 * sizes[0]].tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description="Finds idioms in Python's standard library.")
    parser.add_argument("--plot", help="also draw the heaviest components to this file")
    arguments = parser.parse_args()
    print("Reading Python's standard library ...", flush=True)
    x, labels = count_calls(Path(sysconfig.get_path("stdlib")))
    shape = " x ".join(f"{length:,} {mode}" for length, mode in zip(x.shape, MODES, strict=True))
    print(f"{shape}, {x._nnz():,} nonzeros")

    started = time.perf_counter()
    model = genten.cp_als(
        x, RANK, nonnegative=True, seed=0, labels=dict(zip(MODES, labels, strict=True))
    )
    print(
        f"rank {RANK}: fit {model.fit:.3f} after {len(model.history)} iterations, "
        f"{time.perf_counter() - started:.2f} s"
    )
    for component, weight in enumerate(model.weights.tolist()):
        print(f"\ncomponent {component + 1}, weight {weight:.1f}")
        for mode, factor, names in zip(MODES, model.factors, labels, strict=True):
            print(f"  {mode:10}{heaviest(factor[:, component], names)}")
    if arguments.plot:
        model.plot(components=6).savefig(arguments.plot, dpi=90)


if __name__ == "__main__":
    main()
