"""From the flags of `torch-genten cp` to a solver and its input."""

import argparse
import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..distributed.processes import DistributedGroup
from ..distributed.spreading import check_room, shared_tensor
from ..io.contents import Contents
from ..results import Fitted
from ..solvers.api import cp_als, cp_complete, gcp
from ..solvers.intake import SWEPT_LOSSES
from ..solvers.memory import check_memory, model_bytes
from ..solvers.options import CpOptions
from ..support.alerts import warn
from ..support.memory import describe_bytes
from ..support.process_group import ProcessGroup
from ..tensors import PreparedTensor, prepare_in_memory
from ..tensors.coo import Coo
from ..tensors.disk.tensor import DiskTensor
from .entry_weights import with_weights
from .large_inputs import budget_of, read_into_memory
from .penalties import check_forecast, penalties_of
from .tied_rows import tied_modes
from .transforms import with_gaps_as_zeros

_SAMPLED_VALUES = 1 << 16


def runs_als(arguments: argparse.Namespace) -> bool:
    """Says whether the flags ask for `cp_als`."""
    return arguments.loss == "gaussian" and not arguments.complete


def check_flags(arguments: argparse.Namespace, distributed: bool) -> None:
    plain = runs_als(arguments)
    if arguments.resume and not arguments.checkpoint:
        raise ValueError("--resume needs --checkpoint, the file to continue from")
    if distributed and arguments.report:
        raise ValueError("--report runs in one process")
    if distributed and arguments.loss not in SWEPT_LOSSES:
        raise ValueError(f"--loss {arguments.loss} runs in one process")
    if not plain and arguments.algorithm != "auto":
        raise ValueError("--complete and --loss take no --algorithm")
    if is_weighted(arguments) and arguments.algorithm != "auto":
        raise ValueError("a fit with weights takes no --algorithm")
    if not plain and arguments.refine:
        raise ValueError("--refine is for least squares, without --complete")
    if not plain and arguments.no_accelerate:
        warn("--no-accelerate has no effect with --complete or --loss, which never extrapolate")
    if arguments.missing_value is not None and not arguments.complete:
        warn("without --complete, the gaps that --missing-value marks count as zeros")
    _check_least_squares_flags(arguments, distributed)
    check_forecast(arguments)
    budget_of(arguments)
    if arguments.memory is not None and arguments.algorithm not in ("auto", "packed"):
        raise ValueError("--memory takes no other --algorithm than packed")
    if len(set(arguments.rank)) < len(arguments.rank):
        raise ValueError("--rank names a rank twice")


def _check_least_squares_flags(arguments: argparse.Namespace, distributed: bool) -> None:
    for name in ("center", "tied", "entry_weights", "unstored_weight"):
        if getattr(arguments, name) is None:
            continue
        flag = f"--{name.replace('_', '-')}"
        if arguments.loss != "gaussian":
            raise ValueError(f"{flag} is for least squares, so it takes no --loss")
        if distributed and not (name == "center" and arguments.complete):
            raise ValueError(f"{flag} runs in one process")
    if arguments.complete and arguments.unstored_weight is not None:
        raise ValueError("--complete leaves the unstored cells out, so they take no weight")
    if arguments.center is not None and is_weighted(arguments):
        raise ValueError("--center counts all cells alike, so it takes no weights")


def is_weighted(arguments: argparse.Namespace) -> bool:
    return arguments.entry_weights is not None or arguments.unstored_weight not in (None, 1)


def _check_offset(contents: Contents, arguments: argparse.Namespace) -> None:
    """Refuses what cannot run on a sparse tensor whose means are subtracted by the solver."""
    obstacles = {
        "--holdout": arguments.holdout,
        "tensor on disk": isinstance(contents.item, DiskTensor),
    }
    for name, applies in obstacles.items():
        if applies:
            raise ValueError(
                f"--center takes no {name} where the cells without an entry are zeros. If those "
                "are unknown, add --complete"
            )


def describe_method(arguments: argparse.Namespace) -> str:
    loss = "least squares" if arguments.loss == "gaussian" else f"the {arguments.loss} loss"
    absent = "unknown" if arguments.complete else "zero"
    constraint = ", with non-negative factors" * arguments.nonnegative
    if arguments.unstored_weight is not None:
        absent += f", with a weight of {arguments.unstored_weight:g}"
    if arguments.entry_weights is not None:
        constraint += f", with the weights in {arguments.entry_weights}"
    return f"fitted by {loss}{constraint}; cells without an entry count as {absent}"


def hints_for(contents: Contents, arguments: argparse.Namespace) -> list[str]:
    """Suggests Poisson where least squares is asked to fit what looks like counts."""
    item = contents.item
    if not runs_als(arguments) or isinstance(item, Fitted):
        return []
    if arguments.center is not None or arguments.tied or is_weighted(arguments):
        return []
    if isinstance(item, DiskTensor):
        values = next(item.value_parts(), item.like)
    else:
        values = item.values if isinstance(item, Coo) else item.flatten()
    # A sample is enough for a hint, and spares a large tensor a pass.
    sample = values[:: len(values) // _SAMPLED_VALUES + 1].double()
    if not sample.any() or (sample.frac() != 0).any() or not 0 <= sample.min() <= 1:
        return []
    return [
        "the values look like counts, of which least squares fits mainly the largest. Try "
        "--loss poisson, or --complete if they are ratings and the other cells are unknown"
    ]


def take_tensor(
    contents: Contents, arguments: argparse.Namespace, device: torch.device
) -> Coo | Tensor:
    """Moves the tensor out of `contents` and onto the device.

    `contents` no longer refers to it, so its memory is freed once it has been laid out.
    """
    item, contents.item = contents.item, torch.empty(0)
    if isinstance(item, Fitted):
        raise ValueError(f"{arguments.files[0]} holds a model, not a tensor; see torch-genten info")
    if isinstance(item, Tensor):
        return with_gaps_as_zeros(item, arguments).to(device)
    if isinstance(item, DiskTensor):
        item = read_into_memory(item, "this command")
    return Coo(item.indices.to(device), item.values.to(device), item.shape)


def options_of(arguments: argparse.Namespace, contents: Contents) -> CpOptions:
    """Turns the flags into options. Those that are absent have the Python function's defaults."""
    is_squares = arguments.loss == "gaussian"
    function = gcp if not is_squares else cp_complete if arguments.complete else cp_als
    flags = vars(arguments) | {"accelerate": False if arguments.no_accelerate else None}
    defaults = function.__kwdefaults__ or {}
    given: dict[str, Any] = {name: flags[name] for name in defaults if flags.get(name) is not None}
    given["unstored"] = "missing" if arguments.complete else "zero"
    given["duplicates"] = None  # the reader has merged repeats already
    given["labels"] = contents.labels
    given["penalties"] = penalties_of(arguments, contents)
    given["tied"] = tied_modes(arguments, contents)
    given["offset"] = contents.offset
    given["gather"] = "leader"
    return CpOptions(rank=max(arguments.rank), **defaults | given)


def solver_input(
    contents: Contents,
    arguments: argparse.Namespace,
    options: CpOptions,
    device: torch.device,
    group: ProcessGroup,
    facts: dict[str, Any],
) -> Any:
    """Takes the tensor out of `contents`, and lays it out once for all the ranks.

    It also corrects the counts in `facts`, which so far may cover only this process's part, or
    entries that were not yet merged. And it puts the entries' weights into `options`.
    """
    rank = max(arguments.rank)
    if contents.offset:
        _check_offset(contents, arguments)
    if isinstance(group, DistributedGroup):
        part, contents.item = contents.item, torch.empty(0)
        assert isinstance(part, Coo | DiskTensor)
        facts |= {name: sum(group.gather(facts[name])) for name in ("nnz", "merged")}
        check_room(part.shape, part.dtype, device, options, group)
        return shared_tensor(part, options, device, group, arguments.algorithm)
    if isinstance(contents.item, DiskTensor) and arguments.entry_weights is None:
        return _left_on_disk(contents.item, arguments, device)
    x: Any = take_tensor(contents, arguments, device)
    if arguments.memory is not None:
        _warn_if_over_the_budget(x, arguments)
    if arguments.entry_weights is not None:
        x, options.entry_weights = with_weights(x, contents, arguments)
    elif isinstance(x, Coo) and runs_als(arguments):
        check_memory(x, rank)
        x = prepare_in_memory(x, algorithm=arguments.algorithm, rank=rank)
        facts["nnz"] = x.nnz
        facts["merged"] += x._summed_repeats
    elif arguments.algorithm != "auto":
        warn("--algorithm has no effect on a dense tensor")
    return x


def _left_on_disk(
    tensor: DiskTensor, arguments: argparse.Namespace, device: torch.device
) -> PreparedTensor:
    rank = max(arguments.rank)
    check_memory(tensor.to(device), rank)
    if arguments.algorithm not in ("auto", "packed"):
        warn("--algorithm has no effect on a tensor on disk")
    if arguments.memory is not None:
        tensor = dataclasses.replace(tensor, budget=budget_of(arguments))
        needed = model_bytes(tensor.shape, rank, tensor.dtype.itemsize)
        if needed > tensor.budget.size:
            warn(
                f"only the nonzeros go to disk, and the factors need at least "
                f"{describe_bytes(needed)} of memory, but --memory is {arguments.memory}"
            )
    # The tensor reports 0 summed repeats: they were merged as the flags ask, so completion need not
    # warn of them.
    return PreparedTensor._on_disk(tensor.to(device), tensor.dtype, 0)


def _warn_if_over_the_budget(x: Coo | Tensor, arguments: argparse.Namespace) -> None:
    count = x.nnz if isinstance(x, Coo) else x.numel() // len(x.shape)
    # Whether to use the disk was decided from an estimate of the number of entries. That may be
    # somewhat low, so the warning waits for twice the limit.
    if count > 2 * budget_of(arguments).entries_in_memory(len(x.shape)):
        warn(
            f"this input is held in memory, where it takes more than --memory {arguments.memory}. "
            "Only a table, or a sparse tensor in text or .safetensors, goes to disk"
        )
