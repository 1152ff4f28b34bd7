"""Runs one solver call in all the processes, after checking that their options agree."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..io.gathering import describe_scratch
from ..io.shards import deal_out
from ..objective.losses import LOSSES
from ..results import CPModel, Record
from ..solvers.cp.degeneracy import warn_if_degenerate
from ..solvers.driver.interrupts import Interrupted
from ..solvers.fitting import fit
from ..solvers.intake import SWEPT_LOSSES
from ..solvers.options import CpOptions
from ..support import checks
from ..support.alerts import warn
from ..tensors.arrays import Converted, convert_model, is_model
from ..tensors.disk.budget import Budget, parse_size
from ..tensors.disk.tensor import DiskTensor
from ..tensors.sharing.tensor import ShardedTensor
from .processes import DistributedGroup, join
from .spreading import check_room, device_of, shared_tensor, take_shard, unknown_cells


@dataclass(frozen=True)
class ModelPart:
    """One process's rows of a CP model, as a solver returns them with `gather=False`.

    Attributes:
        weights: The weight of each component, of shape (rank,). It is the same in every process.
        factors: For each mode, the rows of its factor that this process owns, as a matrix of `rank`
            columns.
        rows: For each mode, the numbers of those rows in the whole factor, in ascending order. Each
            row belongs to exactly one process.
        history: A `Record` for each iteration, with the loss and fit of the whole model.
        converged: Whether the stopping rule ended the run.
        held_out: The whole model's error on the entries that `holdout` kept out, or None if there
            were none.

    Example:
        This makes a group of one process. Under `torchrun`, leave out the lines with `dist`.

        >>> import torch.distributed as dist
        >>> store = dist.FileStore("part.store", 1)
        >>> dist.init_process_group("gloo", store=store, rank=0, world_size=1)
        >>> shard = torch.ones(3, 2).to_sparse()
        >>> part = genten.distributed.cp_als(shard, 1, seed=0, gather=False)
        >>> part.rows[0].tolist(), tuple(part.factors[0].shape)
        ([0, 1, 2], (3, 1))
        >>> dist.destroy_process_group()
    """

    weights: Tensor
    factors: list[Tensor]
    rows: list[Tensor]
    history: list[Record]
    converged: bool
    held_out: float | None


def fit_together(
    given: Any, memory: int | str | None, gather: bool, **settings: Any
) -> CPModel | ModelPart:
    """Runs a solver in every process. `given` is the shard, and `settings` make a `CpOptions`."""
    device = device_of(given)
    group = join(device)
    with group.together():
        gather = checks.check_flag("gather", gather)
        options = CpOptions(gather="all" if gather else None, **settings)
        if options.loss not in map(LOSSES.get, SWEPT_LOSSES):
            raise ValueError(
                f"the loss {options.loss.name!r} runs in one process; several take 'poisson' or "
                "'gaussian'"
            )
        size = None if memory is None else parse_size("memory", memory)
        if size is None and isinstance(stored := getattr(given, "_tensor", None), DiskTensor):
            size = stored.budget.size
    _check_agreement(group, options)
    budget = Budget.of(size, group.neighbours)

    def announce(folder: str) -> None:
        if size is None:
            warn(describe_scratch(budget, folder))

    shard = take_shard(given, options, budget, group)
    check_room(shard.shape, shard.dtype, device, options, group)
    found, dealer = deal_out(shard, budget, options.merging, announce, group)
    unknown = unknown_cells(options, shard.shape, dealer, group)
    tensor = shared_tensor(found.item, options, device, group, unknown=unknown)
    del found
    if gather:
        return warn_if_degenerate(fit(Converted(tensor), options))
    try:
        return _as_part(warn_if_degenerate(fit(Converted(tensor), options), group), tensor)
    except Interrupted as interruption:
        interruption.model = _as_part(interruption.model, tensor)
        raise


def _as_part(model: CPModel, tensor: ShardedTensor) -> ModelPart:
    rows = tensor.ownership.rows
    return ModelPart(
        model.weights, model.factors, rows, model.history, model.converged, model.held_out
    )


def _check_agreement(group: DistributedGroup, options: CpOptions) -> None:
    own = ("callback", "progress", "labels", "missing")
    settings = {name: value for name, value in vars(options).items() if name not in own}
    settings["loss"] = options.loss.name
    settings["gather"] = bool(options.gather)
    settings["checkpoint"] = "given" if options.checkpoint else None
    settings["init"] = options.init if isinstance(options.init, str) else "given"
    settings["the sum of init"] = _checksum(options.init)
    group.check_same(settings)


def _checksum(init: Any) -> str:
    init = convert_model(init) if hasattr(init, "weights") and is_model(init) else init

    def total(item: Any) -> float:
        if hasattr(item, "sum"):
            return float(item.sum())
        is_list = isinstance(item, Iterable) and not isinstance(item, str)
        return sum(map(total, item)) if is_list else 0.0

    return f"{total(init):.5g}"
