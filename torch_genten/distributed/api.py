"""The public functions of `torch_genten.distributed`."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..io.loading import Path, read
from ..io.tables.tensors import table_for_user
from ..results.labels import GivenLabels, Labels
from ..solvers.als.missing import Coordinates
from ..solvers.options import Callback, CheckpointPath, Modes
from ..solvers.penalised.request import Penalties
from ..solvers.starts.initial import Init
from ..tensors import PreparedTensor
from ..tensors.coo import Coo
from .fitting import fit_together
from .processes import join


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
    penalties: Penalties | None = None,
    accelerate: bool | None = None,
    refine: int = 0,
    missing: Coordinates | None = None,
    holdout: float = 0.0,
    fixed_modes: Modes = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
    memory: int | str | None = None,
    gather: bool = True,
) -> Any:
    """Runs `torch_genten.cp_als` on the sum of all processes' shards.

    Args:
        shard: this process's nonzeros: a sparse or prepared tensor of the whole shape,
            `(indices, values, shape)`, or an iterable of batches as `prepare` takes them. It may be
            empty, and may repeat another's coordinates. It may also be a path or a list of paths,
            the same in every process, of which each reads a part.
        missing: unknown cells. A cell is unknown if any process lists it.
        memory: how much this process may take, as in `prepare`. A part that needs more stays on
            disk. By default it is the process's share of the machine, or the budget of a shard
            that is on disk.
        gather: whether every process gets the whole model. If not, none ever holds it, unless it
            has a `callback` to show it to or a `checkpoint` to write.
        rank, init, seed, max_iter, tol, l2, nonnegative, accelerate, refine, holdout, fixed_modes,
            restarts, resume: as in `torch_genten.cp_als`. They must be the same in all processes.
        penalties: the same, but only `L1` and `Simplex`.
        callback, progress, labels, checkpoint: the same, but these may differ. Process 0 alone
            reads and writes the checkpoint.

    Returns:
        The model, or with `gather=False` a `ModelPart` of this process's rows.

    Example, for a script that torchrun starts:
        model = genten.distributed.cp_als("big.tns", 16, seed=0, memory="8GB")
    """
    return fit_together(
        shard, memory, gather, rank=rank, init=init, seed=seed, max_iter=max_iter, tol=tol, l2=l2,
        nonnegative=nonnegative, accelerate=accelerate, refine=refine, missing=missing,
        holdout=holdout, fixed_modes=fixed_modes, callback=callback, progress=progress,
        restarts=restarts, labels=labels, checkpoint=checkpoint, resume=resume,
        penalties=penalties,
    )  # fmt: skip


def cp_complete(
    shard: Any,
    rank: int,
    *,
    holdout: float = 0.0,
    duplicates: str = "error",
    init: Init = "auto",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-6,
    l2: float | None = None,
    nonnegative: bool | Modes = False,
    penalties: Penalties | None = None,
    fixed_modes: Modes = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
    memory: int | str | None = None,
    gather: bool = True,
) -> Any:
    """Runs `torch_genten.cp_complete` on the entries of all processes' shards.

    Args:
        shard, memory, gather, penalties: as in `distributed.cp_als`. A shard must not be dense.
        duplicates: how repeated coordinates merge, also if they are in different shards.
        rank, holdout, init, seed, max_iter, tol, l2, nonnegative, fixed_modes, callback, progress,
            restarts, labels, checkpoint, resume: as in `torch_genten.cp_complete`.

    Returns:
        The model, or with `gather=False` a `ModelPart` of this process's rows.

    Example, for a script that torchrun starts:
        model = genten.distributed.cp_complete("ratings.tns", 10, holdout=0.1)
    """
    return fit_together(
        shard, memory, gather, rank=rank, unstored="missing", holdout=holdout, init=init, seed=seed,
        duplicates=duplicates, max_iter=max_iter, tol=tol, l2=l2, nonnegative=nonnegative,
        fixed_modes=fixed_modes, callback=callback, progress=progress, restarts=restarts,
        labels=labels, checkpoint=checkpoint, resume=resume,
        penalties=penalties,
    )  # fmt: skip


def gcp(
    shard: Any,
    rank: int,
    *,
    loss: str = "poisson",
    unstored: str = "zero",
    nonnegative: bool | Modes = False,
    penalties: Penalties | None = None,
    holdout: float = 0.0,
    duplicates: str | None = None,
    init: Init = "auto",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-5,
    l2: float = 0.0,
    fixed_modes: Modes = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
    memory: int | str | None = None,
    gather: bool = True,
) -> Any:
    """Runs `torch_genten.gcp` on the entries of all processes' shards.

    Args:
        shard, memory, gather, penalties: as in `distributed.cp_als`.
        loss: `"poisson"` or `"gaussian"`. The other losses run in one process only.
        rank, unstored, nonnegative, holdout, duplicates, init, seed, max_iter, tol, l2,
            fixed_modes, callback, progress, restarts, labels, checkpoint, resume: as in
            `torch_genten.gcp`.

    Returns:
        The model, or with `gather=False` a `ModelPart` of this process's rows.

    Example, for a script that torchrun starts:
        shard, labels = genten.distributed.from_table("events.parquet", ["user", "item", "day"])
        model = genten.distributed.gcp(shard, 16, labels=labels)
    """
    return fit_together(
        shard, memory, gather, rank=rank, loss=loss, unstored=unstored, nonnegative=nonnegative,
        holdout=holdout, duplicates=duplicates, init=init, seed=seed, max_iter=max_iter, tol=tol,
        l2=l2, fixed_modes=fixed_modes, callback=callback, progress=progress, restarts=restarts,
        labels=labels, checkpoint=checkpoint, resume=resume,
        penalties=penalties,
    )  # fmt: skip


def from_table(
    table: Any, modes: Sequence[str | int], **options: Any
) -> tuple[Tensor | PreparedTensor, Labels]:
    """Runs `torch_genten.from_table` on the rows that all the processes have together.

    Args:
        table: a path that is the same in every process, of which each then reads a part. Or else
            this process's own rows: a file or a data frame, which may be empty.
        modes, options: as in `torch_genten.from_table`. All but `memory` must be the same in all
            processes.

    Returns:
        This process's shard, of the whole shape, and the labels, which all have agreed on. Rows
        with the same labels have been merged, wherever they were.

    Example, for a script that torchrun starts:
        shard, labels = genten.distributed.from_table("events.csv", ["user", "time:hour"])
    """
    return table_for_user(table, join(), modes=modes, **options)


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
