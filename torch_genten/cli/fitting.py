"""From the flags of `torch-genten cp` to a solver and its input."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..distributed.api import spread
from ..distributed.processes import DistributedGroup
from ..io.contents import Contents
from ..results import CPModel, Fitted
from ..solvers.als.api import cp_als
from ..solvers.completion.api import cp_complete
from ..solvers.driver.checkpoints import first_release_identity
from ..solvers.gcp.api import gcp
from ..solvers.memory import check_memory
from ..support.process_group import ProcessGroup
from ..tensors import PreparedTensor, prepare
from ..tensors.coo import Coo

# Takes the rank, and `seed`, `init`, `restarts` and `checkpoint` by name.
Fit = Callable[..., CPModel]
_SAMPLED_VALUES = 1 << 16


def runs_als(arguments: argparse.Namespace) -> bool:
    """Says whether the flags ask for `cp_als`."""
    return arguments.loss == "gaussian" and not arguments.complete


def check_flags(arguments: argparse.Namespace, distributed: bool) -> None:
    plain = runs_als(arguments)
    if arguments.resume and not arguments.checkpoint:
        raise ValueError("--resume needs --checkpoint, the file to continue from")
    if (arguments.holdout or arguments.report) and distributed:
        raise ValueError(f"--{'holdout' if arguments.holdout else 'report'} runs in one process")
    if not plain and (distributed or arguments.algorithm != "auto"):
        raise ValueError("--complete and --loss run in one process, and take no --algorithm")
    if not plain and arguments.refine:
        raise ValueError("--refine is for least squares, without --complete")
    if len(set(arguments.rank)) < len(arguments.rank):
        raise ValueError("--rank names a rank twice")


def describe_method(arguments: argparse.Namespace) -> str:
    loss = "least squares" if arguments.loss == "gaussian" else f"the {arguments.loss} loss"
    absent = "unknown" if arguments.complete else "zero"
    constraint = ", with non-negative factors" * arguments.nonnegative
    return f"fitted by {loss}{constraint}; cells without an entry count as {absent}"


def hints_for(contents: Contents, arguments: argparse.Namespace) -> list[str]:
    """Suggests Poisson where least squares is asked to fit what looks like counts."""
    item = contents.item
    if not runs_als(arguments) or isinstance(item, Fitted):
        return []
    values = item.values if isinstance(item, Coo) else item.flatten()
    # A sample is enough for a hint, and spares a large tensor a pass.
    sample = values[:: len(values) // _SAMPLED_VALUES + 1].double()
    if not sample.any() or (sample.frac() != 0).any() or not 0 <= sample.min() <= 1:
        return []
    return [
        "the values look like counts, of which least squares fits mainly the largest. Try "
        "--loss poisson, or --complete if they are ratings and the other cells are unknown"
    ]


def _complete(x: Any, rank: int, *, nonnegative: bool, **options: Any) -> CPModel:
    path = options["resume"] and options["checkpoint"]
    # The first release fitted non-negative factors by `gcp`, and its runs go on that way.
    if nonnegative and path and first_release_identity(path):
        return gcp(x, rank, loss="gaussian", unstored="missing", nonnegative=True, **options)
    return cp_complete(x, rank, nonnegative=nonnegative, **options)


def tensor_of(fit: functools.partial[CPModel]) -> Coo | Tensor:
    """Returns the entries that `make_fit` gave to its solver."""
    (x,) = fit.args
    return Coo(*x.coo()) if isinstance(x, PreparedTensor) else x


def take_tensor(
    contents: Contents, arguments: argparse.Namespace, device: torch.device
) -> Coo | Tensor:
    """Leaves `contents` without it, so that its memory goes once it has been laid out."""
    item, contents.item = contents.item, torch.empty(0)
    if isinstance(item, Fitted):
        raise ValueError(f"{arguments.files[0]} holds a model, not a tensor; see torch-genten info")
    if isinstance(item, Tensor):
        return item.to(device)
    return Coo(item.indices.to(device), item.values.to(device), item.shape)


def make_fit(
    contents: Contents,
    arguments: argparse.Namespace,
    device: torch.device,
    group: ProcessGroup,
    facts: dict[str, Any],
) -> functools.partial[CPModel]:
    """Chooses the solver that the flags ask for, and gives it the tensor.

    This also corrects `facts`, which may be those of one part, or of entries not yet merged.
    """
    given = {"max_iter": arguments.max_iter, "tol": arguments.tol, "l2": arguments.l2}
    options = {name: value for name, value in given.items() if value is not None}
    options |= {"holdout": arguments.holdout, "labels": contents.labels, "resume": arguments.resume}
    held: list[Any] = [take_tensor(contents, arguments, device)]
    rank, nonnegative = max(arguments.rank), arguments.nonnegative
    accelerate = False if arguments.no_accelerate else None
    als = {"nonnegative": nonnegative, "accelerate": accelerate, "refine": arguments.refine}

    if isinstance(group, DistributedGroup):
        tensor = spread(held, rank, group, arguments.algorithm, arguments.duplicates or "sum")
        facts["nnz"], facts["merged"] = (sum(group.gather(n)) for n in (tensor.nnz, tensor.merged))
        return functools.partial(cp_als, cast(Any, tensor), **als, **options)
    x = held.pop()
    if arguments.complete and arguments.loss == "gaussian":
        return functools.partial(_complete, x, nonnegative=nonnegative, **options)
    if not runs_als(arguments):
        unstored = "missing" if arguments.complete else "zero"
        return functools.partial(
            gcp, x, loss=arguments.loss, unstored=unstored, nonnegative=nonnegative, **options
        )
    if isinstance(x, Coo):
        check_memory(x, rank)
        x = prepare(x, algorithm=arguments.algorithm, rank=rank)
        facts["nnz"], facts["merged"] = x.nnz, facts["merged"] + x._summed_repeats
    return functools.partial(cp_als, x, **als, **options)
