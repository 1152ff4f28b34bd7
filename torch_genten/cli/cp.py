"""`torch-genten cp`: decomposes the tensor in a file."""

import argparse
import json
import time
from collections.abc import Callable

from ..io import load
from ..solvers import cp_als
from ..tensors import PreparedTensor


def add_command(add_parser: Callable[..., argparse.ArgumentParser]) -> None:
    summary = "fit a CP model by alternating least squares"
    parser = add_parser("cp", help=summary, description=summary)
    parser.add_argument("file", metavar="FILE", help="a .tns or .tns.gz file")
    parser.add_argument("--rank", type=int, required=True, help="the number of components")
    parser.add_argument(
        "--max-iter", type=int, default=100, help="the most iterations (default: %(default)s)"
    )
    parser.add_argument(
        "--tol",
        type=float,
        default=1e-5,
        help="stop when the fit changes by less than this times its size (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, help="makes the random start repeatable")
    parser.add_argument("--json", action="store_true", help="print one JSON object, and no text")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    x = load(arguments.file)
    nnz = x.nnz if isinstance(x, PreparedTensor) else x._nnz()
    if not arguments.json:
        shape = " x ".join(f"{length:,}" for length in x.shape)
        print(f"{arguments.file}: {shape}, {nnz:,} nonzeros", flush=True)

    started = time.perf_counter()
    model = cp_als(
        x, arguments.rank, max_iter=arguments.max_iter, tol=arguments.tol, seed=arguments.seed
    )
    seconds = time.perf_counter() - started

    if arguments.json:
        report = {
            "shape": list(x.shape),
            "nnz": nnz,
            "rank": arguments.rank,
            "fit": model.fit,
            "iterations": len(model.history),
            "converged": model.converged,
            "seconds": seconds,
            "weights": model.weights.tolist(),
        }
        print(json.dumps(report))
        return
    ending = "converged" if model.converged else "stopped by --max-iter"
    print(
        f"rank {arguments.rank}: fit {model.fit:.6g} after {len(model.history)} iterations "
        f"({ending}), {seconds:.2f} s"
    )
    print("weights:", " ".join(f"{weight:.4g}" for weight in model.weights.tolist()))
