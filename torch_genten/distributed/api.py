"""The public functions of `torch_genten.distributed`."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..io.loading import Path, read
from ..results import CPModel
from ..results.labels import GivenLabels
from ..solvers.cp.degeneracy import warn_if_degenerate
from ..solvers.fitting import fit
from ..solvers.memory import check_memory
from ..solvers.options import Callback, CheckpointPath, CpOptions, Modes
from ..solvers.starts.initial import Init
from ..support import checks
from ..tensors import PreparedTensor
from ..tensors.arrays import Converted, convert, convert_model, is_model, without_zeros
from ..tensors.coo import Coo, RepeatedCoordinate, checked_coo, coalesce
from ..tensors.layouts.planning import lay_out
from .partition import box_dealer, redistribute
from .processes import DistributedGroup, join
from .sharded import ShardedTensor, plan_rows


def cp_als(
    shard: Any,
    rank: int,
    *,
    init: Init = "auto",
    seed: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    l2: float = 0.0,
    nonnegative: bool | Modes = False,
    accelerate: bool | None = None,
    refine: int = 0,
    fixed_modes: Modes = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Runs `torch_genten.cp_als` on the sum of all processes' shards. Each gets the model.

    Args:
        shard: this process's nonzeros, as a sparse tensor of the whole shape or as
            `(indices, values, shape)`. It may be empty, and may repeat another's coordinates.

    The other arguments are those of `torch_genten.cp_als`, and must be the same on all processes,
    but for `callback`, `progress` and `labels`. Process 0 alone reads and writes `checkpoint`.
    """
    parts = shard if isinstance(shard, tuple | list) else [shard]
    devices = [part.device for part in parts if isinstance(part, Tensor | PreparedTensor)]
    group = join(devices[0]) if devices else join()
    with group.together():
        options = CpOptions(
            rank=rank, init=init, seed=seed, max_iter=max_iter, tol=tol, l2=l2,
            nonnegative=nonnegative, accelerate=accelerate, refine=refine, fixed_modes=fixed_modes,
            callback=callback, progress=progress, restarts=restarts, labels=labels,
            checkpoint=checkpoint, resume=resume,
        )  # fmt: skip
        shard = without_zeros(convert(shard, PreparedTensor))
        shards = [
            shard._entries("a run on several processes")
            if isinstance(shard, PreparedTensor)
            else checked_coo(shard)
        ]
    _check_agreement(group, options)
    return warn_if_degenerate(fit(Converted(spread(shards, options.rank, group)), options))


def _check_agreement(group: DistributedGroup, options: CpOptions) -> None:
    own = ("callback", "progress", "labels", "loss")
    settings = {name: value for name, value in vars(options).items() if name not in own}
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


def spread(
    shards: list[Coo],
    rank: int,
    group: DistributedGroup,
    algorithm: str = "auto",
    duplicates: str = "sum",
) -> ShardedTensor:
    """Makes one tensor of the group's shards. An empty shard takes the others' dtype.

    `shards` holds this process's one shard, and is emptied so that its memory can go.
    """
    coo = shards.pop()
    group.check_same({"the shape": coo.shape, "the device": coo.device.type})
    group.warn_of_a_detour()
    kinds = group.gather((coo.nnz > 0, checks.working_dtype(coo.dtype)))
    dtypes = {dtype for filled, dtype in kinds if filled} or {kinds[0][1]}
    if len(dtypes) > 1:
        raise TypeError("some shards are in float32 and some in float64; cast them to one dtype")
    coo = coo._replace(values=coo.values.to(dtypes.pop()))
    with group.together():
        check_memory(coo, rank)

    # Each step takes the name of the last one's result, so that its memory can go.
    coo = redistribute(coo, box_dealer(coo, group), group)
    arrived = coo.nnz
    with group.together():
        try:
            coo = coalesce(coo, duplicates)
        except RepeatedCoordinate as error:
            raise ValueError(str(error)) from None
        local, _ = lay_out(coo, algorithm, rank)
    plans = tuple(
        plan_rows(indices, length, kept, group)
        for indices, length, kept in zip(coo.indices, coo.shape, local.rows, strict=True)
    )
    return ShardedTensor(coo.shape, local, plans, group, arrived - coo.nnz)


def load(
    paths: Path | Sequence[Path],
    *,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Reads this process's part of a sparse tensor, as `(indices, values, shape)`.

    Every process passes the same paths. With a file or more for each, they take the files in turn,
    and need not see the others'. Otherwise each reads a part of every file. The options are those
    of `torch_genten.load`.
    """
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    contents = read(names, index_base=index_base, shape=shape, dtype=dtype, group=join())
    assert isinstance(contents.item, Coo)
    return contents.item
