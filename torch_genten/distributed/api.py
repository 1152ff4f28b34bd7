"""The public functions of `torch_genten.distributed`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import torch
from torch import Tensor

from ..io.loading import ONLY_SPARSE, read
from ..io.tables.tensors import table_for_user
from ..results import CPModel
from ..results.labels import GivenLabels, Labels
from ..solvers.options import Callback, CheckpointPath, Modes
from ..solvers.penalised.request import PenaltiesByMode
from ..solvers.starts.initial import CpInit
from ..support.interfaces import Array, Coordinates, Duplicates, Path, TableLike, TensorLike
from ..tensors import PreparedTensor
from ..tensors.coo import Coo
from .fitting import ModelPart, fit_together
from .processes import join

# Some of a tensor's entries: `(indices, values)`, or a sparse tensor of the whole shape.
Batch = tuple[Array, Array] | TensorLike


def cp_als(
    shard: TensorLike | Path | Iterable[Path] | Iterable[Batch],
    rank: int,
    *,
    init: CpInit = "auto",
    seed: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    l2: float = 0.0,
    nonnegative: bool | Modes = False,
    penalties: PenaltiesByMode | None = None,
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
) -> CPModel | ModelPart:
    """Fits a CP model by least squares to a tensor whose entries are spread over processes.

    The tensor is the sum of all the processes' shards, and cells that no shard stores are zeros.
    This is `torch_genten.cp_als` for several processes.

    Every process must make this call, and bad input in one process raises the same error in all.
    The arguments must be the same in every process, except for `shard`, `missing`, `memory`,
    `callback`, `progress`, `labels` and the path of `checkpoint`.

    Args:
        shard: This process's entries. It is a sparse or prepared tensor with the shape of the whole
            tensor, `(indices, values, shape)`, or an iterable of batches, each of which is
            `(indices, values)` or a sparse tensor. A shard may be empty, and may repeat coordinates
            that another shard has. It may also be a path or a list of paths, the same in every
            process, of which each process reads a part.
        rank: The number of components.
        init: Where the factors start. `"auto"` searches for a good start, `"random"` draws uniform
            factors, and `"svd"` takes the leading singular vectors of each unfolding. It may also
            be a list of whole (length, rank) factors, or a whole CP model of this library, TensorLy
            or pyttb.
        seed: Seeds the start and the choice of held-out entries. A seed gives the same start as in
            one process. None draws a seed from torch's generator.
        max_iter: The most iterations to run. An iteration updates modes 0, 1, … in turn.
        tol: The run stops when a plain iteration would change the fit by less than `tol` times its
            size. After a searched start, the size is that of 1 − fit if that is less. 0 never stops
            early.
        l2: The strength of a ridge penalty. It adds l2 · Σ ‖factors[m]‖² to the loss, with the
            weights spread evenly over the factors that are not fixed.
        nonnegative: True if no factor may have a negative entry, or a list of the modes whose
            factors may not. A mode is given by its number, or by its name in `labels`.
        penalties: Maps a mode to a penalty on its factor, or to a list of penalties. Several
            processes take only `L1` and `Simplex` from `torch_genten.penalties`. None applies no
            penalty.
        accelerate: Whether to extrapolate each update, and to begin a large float64 run in float32.
            None does so from a generated start, and runs plain alternating least squares from given
            factors.
        refine: The number of rounds, after the iterations, that try to replace the weakest
            components. Each adds a record to the history, and none makes the model worse. It cannot
            be combined with `fixed_modes`.
        missing: The (order, n) coordinates of cells whose values are unknown, which the loss and
            the fit leave out. A cell is unknown if any process lists it. With unknown cells, each
            process holds its part of the tensor in memory. None lists no cell.
        holdout: The share of the stored entries to keep out of the fitting. The run ends when their
            error stops falling, and returns the model at which it was least, with that error as
            `held_out`. Some zeros are kept out too. Which entries are kept out does not depend on
            the number of processes, and is the same as for a tensor on disk.
        fixed_modes: The modes whose factors come back as `init` gave them. The components then keep
            their order.
        callback: A function that is called as `callback(record, model)` after each iteration, with
            the whole model. A true result stops the run. None calls nothing.
        progress: Whether to show a progress bar. None shows one for a long run, on a terminal or in
            a notebook.
        restarts: The number of starts, of which the best is kept. All but the first are random.
        labels: Maps each mode's name to the labels of all its rows, as `from_table` returns them.
            The model keeps them. None leaves the rows numbered.
        checkpoint: A file to which the run saves itself as it goes, and which opens as a model.
            Only process 0 reads and writes it, but either every process passes a path or none does.
            None saves nothing.
        resume: Whether to continue from `checkpoint`. The number of processes may differ from that
            of the run which wrote it.
        memory: How much memory this process may take: a number of bytes, or text such as `"8GB"`. A
            part of the tensor that needs more stays on disk. None means the budget of a shard that
            is on disk already, and otherwise an equal share of the machine's memory for each of its
            processes.
        gather: Whether every process gets the whole model. With False each gets only its own rows,
            and no process holds the whole model unless there is a `callback` to show it to or a
            `checkpoint` to write.

    Returns:
        The whole `CPModel`, the same in every process, or with `gather=False` a `ModelPart` that
        holds this process's rows.

    Raises:
        ValueError: If an option is out of range, if a value is NaN or infinite, or if the processes
            disagree on the shape or on an option.
        IndexError: If an index is outside the shape, or a mode's number is out of range.
        TypeError: If an argument has the wrong type, or if some shards are in float32 and others in
            float64.
        OSError: If a file that `shard` names cannot be read.
        MemoryError: If the factors do not fit in the memory of all the processes together, or the
            whole model does not fit in a process that is to hold it.
        RuntimeError: If there is no process group, and `torchrun` did not start the program.
        PeerLost: If another process has died, or has not answered in time.

    Example:
        This makes a group of one process. Under `torchrun`, leave out the lines with `dist`.

        >>> import torch.distributed as dist
        >>> store = dist.FileStore("cp_als.store", 1)
        >>> dist.init_process_group("gloo", store=store, rank=0, world_size=1)
        >>> shard = torch.outer(torch.tensor([3.0, 4.0]), torch.ones(4)).to_sparse()
        >>> round(genten.distributed.cp_als(shard, 1, seed=0).weights.item(), 3)
        10.0
        >>> dist.destroy_process_group()
    """
    return fit_together(
        shard, memory, gather, rank=rank, init=init, seed=seed, max_iter=max_iter, tol=tol, l2=l2,
        nonnegative=nonnegative, accelerate=accelerate, refine=refine, missing=missing,
        holdout=holdout, fixed_modes=fixed_modes, callback=callback, progress=progress,
        restarts=restarts, labels=labels, checkpoint=checkpoint, resume=resume,
        penalties=penalties,
    )  # fmt: skip


def cp_complete(
    shard: TensorLike | Path | Iterable[Path] | Iterable[Batch],
    rank: int,
    *,
    holdout: float = 0.0,
    duplicates: Duplicates = "error",
    init: CpInit = "auto",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-6,
    l2: float | None = None,
    nonnegative: bool | Modes = False,
    penalties: PenaltiesByMode | None = None,
    fixed_modes: Modes = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
    memory: int | str | None = None,
    gather: bool = True,
) -> CPModel | ModelPart:
    """Fits a CP model to the entries that the processes store, and takes other cells as unknown.

    The loss is least squares, and a stored zero is an observation. This is
    `torch_genten.cp_complete` for several processes.

    Every process must make this call, and bad input in one process raises the same error in all.
    The arguments must be the same in every process, except for `shard`, `memory`, `callback`,
    `progress`, `labels` and the path of `checkpoint`.

    Args:
        shard: This process's entries. It is a sparse or prepared tensor with the shape of the whole
            tensor, `(indices, values, shape)`, or an iterable of batches, each of which is
            `(indices, values)` or a sparse tensor. A shard may be empty, and may repeat coordinates
            that another shard has. It may also be a path or a list of paths, the same in every
            process, of which each process reads a part. It must not be a dense tensor.
        rank: The number of components.
        holdout: The share of the stored entries to keep out of the fitting. The run ends when their
            error stops falling, and returns the model at which it was least, with that error as
            `held_out`. Which entries are kept out does not depend on the number of processes, and
            is the same as for a tensor on disk.
        duplicates: How repeated coordinates merge, whether they are in one shard or in several.
            `"error"` refuses them.
        init: Where the factors start. `"auto"` searches for a good start, `"random"` draws uniform
            factors, and `"svd"` takes the leading singular vectors of each unfolding. It may also
            be a list of whole (length, rank) factors, or a whole CP model of this library, TensorLy
            or pyttb.
        seed: Seeds the start and the choice of held-out entries. A seed gives the same start as in
            one process. None draws a seed from torch's generator.
        max_iter: The most iterations to run. An iteration updates modes 0, 1, … in turn.
        tol: The run stops when an iteration changes its measure of progress, the fit or else the
            loss, by less than `tol` times its size. 0 never stops early.
        l2: None learns from the data how far to shrink each mode's rows towards their mean. A
            number, 0 included, adds l2 · Σ ‖factors[m]‖² to the loss, with the weights spread
            evenly over the factors that are not fixed.
        nonnegative: True if no factor may have a negative entry, or a list of the modes whose
            factors may not. A mode is given by its number, or by its name in `labels`.
        penalties: Maps a mode to a penalty on its factor, or to a list of penalties. Several
            processes take only `L1` and `Simplex` from `torch_genten.penalties`. None applies no
            penalty.
        fixed_modes: The modes whose factors come back as `init` gave them. The components then keep
            their order.
        callback: A function that is called as `callback(record, model)` after each iteration, with
            the whole model. A true result stops the run. None calls nothing.
        progress: Whether to show a progress bar. None shows one for a long run, on a terminal or in
            a notebook.
        restarts: The number of starts, of which the best is kept. All but the first are random.
        labels: Maps each mode's name to the labels of all its rows, as `from_table` returns them.
            The model keeps them. None leaves the rows numbered.
        checkpoint: A file to which the run saves itself as it goes, and which opens as a model.
            Only process 0 reads and writes it, but either every process passes a path or none does.
            None saves nothing.
        resume: Whether to continue from `checkpoint`. The number of processes may differ from that
            of the run which wrote it.
        memory: How much memory this process may take: a number of bytes, or text such as `"8GB"`. A
            part of the tensor that needs more stays on disk. None means the budget of a shard that
            is on disk already, and otherwise an equal share of the machine's memory for each of its
            processes.
        gather: Whether every process gets the whole model. With False each gets only its own rows,
            and no process holds the whole model unless there is a `callback` to show it to or a
            `checkpoint` to write.

    Returns:
        The whole `CPModel`, the same in every process, or with `gather=False` a `ModelPart` that
        holds this process's rows. The fit is over the stored entries.

    Raises:
        ValueError: If an option is out of range, if a value is NaN or infinite, or if the processes
            disagree on the shape or on an option. Also if a coordinate is repeated and `duplicates`
            is `"error"`.
        IndexError: If an index is outside the shape, or a mode's number is out of range.
        TypeError: If an argument has the wrong type, or if some shards are in float32 and others in
            float64. Also if `shard` is dense.
        OSError: If a file that `shard` names cannot be read.
        MemoryError: If the factors do not fit in the memory of all the processes together, or the
            whole model does not fit in a process that is to hold it.
        RuntimeError: If there is no process group, and `torchrun` did not start the program.
        PeerLost: If another process has died, or has not answered in time.

    Example:
        This makes a group of one process. Under `torchrun`, leave out the lines with `dist`.

        >>> import torch.distributed as dist
        >>> store = dist.FileStore("cp_complete.store", 1)
        >>> dist.init_process_group("gloo", store=store, rank=0, world_size=1)
        >>> indices = torch.tensor([[0, 0, 1], [0, 1, 0]])
        >>> shard = indices, torch.tensor([1.0, 2.0, 3.0]), (2, 2)
        >>> model = genten.distributed.cp_complete(shard, 1, l2=0, seed=0)
        >>> round(model.predict([[1], [1]]).item(), 1)
        6.0
        >>> dist.destroy_process_group()
    """
    return fit_together(
        shard, memory, gather, rank=rank, unstored="missing", holdout=holdout, init=init, seed=seed,
        duplicates=duplicates, max_iter=max_iter, tol=tol, l2=l2, nonnegative=nonnegative,
        fixed_modes=fixed_modes, callback=callback, progress=progress, restarts=restarts,
        labels=labels, checkpoint=checkpoint, resume=resume,
        penalties=penalties,
    )  # fmt: skip


def gcp(
    shard: TensorLike | Path | Iterable[Path] | Iterable[Batch],
    rank: int,
    *,
    loss: Literal["poisson", "gaussian"] = "poisson",
    unstored: Literal["zero", "missing"] = "zero",
    nonnegative: bool | Modes = False,
    penalties: PenaltiesByMode | None = None,
    holdout: float = 0.0,
    duplicates: Duplicates | None = None,
    init: CpInit = "auto",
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
) -> CPModel | ModelPart:
    """Fits a CP model under the Poisson or Gaussian loss to entries spread over processes.

    This is `torch_genten.gcp` for several processes. Its other losses run in one process only.

    Every process must make this call, and bad input in one process raises the same error in all.
    The arguments must be the same in every process, except for `shard`, `memory`, `callback`,
    `progress`, `labels` and the path of `checkpoint`.

    Args:
        shard: This process's entries. It is a sparse or prepared tensor with the shape of the whole
            tensor, `(indices, values, shape)`, or an iterable of batches, each of which is
            `(indices, values)` or a sparse tensor. A shard may be empty, and may repeat coordinates
            that another shard has. It may also be a path or a list of paths, the same in every
            process, of which each process reads a part.
        rank: The number of components.
        loss: `"poisson"` for counts, which is m − x log m for data x and a model value m, or
            `"gaussian"`, which is (x − m)².
        unstored: Whether the cells that no shard stores are zeros (`"zero"`) or unknown
            (`"missing"`).
        nonnegative: True if no factor may have a negative entry, or a list of the modes whose
            factors may not. A mode is given by its number, or by its name in `labels`. A Poisson
            model is always non-negative in every mode.
        penalties: Maps a mode to a penalty on its factor, or to a list of penalties. Several
            processes take only `L1` and `Simplex` from `torch_genten.penalties`. None applies no
            penalty.
        holdout: The share of the stored entries to keep out of the fitting. The run ends when their
            error stops falling, and returns the model at which it was least, with that error as
            `held_out`. For Poisson the error is the mean loss. Which entries are kept out does not
            depend on the number of processes, and is the same as for a tensor on disk.
        duplicates: How repeated coordinates merge, whether they are in one shard or in several.
            None adds them up, or with `unstored="missing"` refuses them.
        init: Where the factors start. `"auto"` searches for a good start, `"random"` draws uniform
            factors, and `"svd"` takes the leading singular vectors of each unfolding. It may also
            be a list of whole (length, rank) factors, or a whole CP model of this library, TensorLy
            or pyttb.
        seed: Seeds the start and the choice of held-out entries. A seed gives the same start as in
            one process. None draws a seed from torch's generator.
        max_iter: The most iterations to run. An iteration updates modes 0, 1, … in turn.
        tol: The run stops when the loss, or for least squares the fit, changes by less than `tol`
            times its size. 0 never stops early.
        l2: The strength of a ridge penalty. It adds l2 · Σ ‖factors[m]‖² to the loss, with the
            weights spread evenly over the factors that are not fixed.
        fixed_modes: The modes whose factors come back as `init` gave them. The components then keep
            their order.
        callback: A function that is called as `callback(record, model)` after each iteration, with
            the whole model. A true result stops the run. None calls nothing.
        progress: Whether to show a progress bar. None shows one for a long run, on a terminal or in
            a notebook.
        restarts: The number of starts, of which the best is kept. All but the first are random.
        labels: Maps each mode's name to the labels of all its rows, as `from_table` returns them.
            The model keeps them. None leaves the rows numbered.
        checkpoint: A file to which the run saves itself as it goes, and which opens as a model.
            Only process 0 reads and writes it, but either every process passes a path or none does.
            None saves nothing.
        resume: Whether to continue from `checkpoint`. The number of processes may differ from that
            of the run which wrote it.
        memory: How much memory this process may take: a number of bytes, or text such as `"8GB"`. A
            part of the tensor that needs more stays on disk. None means the budget of a shard that
            is on disk already, and otherwise an equal share of the machine's memory for each of its
            processes.
        gather: Whether every process gets the whole model. With False each gets only its own rows,
            and no process holds the whole model unless there is a `callback` to show it to or a
            `checkpoint` to write.

    Returns:
        The whole `CPModel`, the same in every process, or with `gather=False` a `ModelPart` that
        holds this process's rows. The fit is None for the Poisson loss.

    Raises:
        ValueError: If an option is out of range, if a value is NaN or infinite, or if the processes
            disagree on the shape or on an option. Also if the loss is not one of the two above, or
            if a Poisson count is negative.
        IndexError: If an index is outside the shape, or a mode's number is out of range.
        TypeError: If an argument has the wrong type, or if some shards are in float32 and others in
            float64. Also if `shard` is dense and `unstored` is `"missing"`.
        OSError: If a file that `shard` names cannot be read.
        MemoryError: If the factors do not fit in the memory of all the processes together, or the
            whole model does not fit in a process that is to hold it.
        RuntimeError: If there is no process group, and `torchrun` did not start the program.
        PeerLost: If another process has died, or has not answered in time.

    Example:
        This makes a group of one process. Under `torchrun`, leave out the lines with `dist`.

        >>> import torch.distributed as dist
        >>> store = dist.FileStore("gcp.store", 1)
        >>> dist.init_process_group("gloo", store=store, rank=0, world_size=1)
        >>> counts = torch.tensor([[1.0, 2.0], [2.0, 4.0]]).to_sparse()
        >>> model = genten.distributed.gcp(counts, 1, loss="poisson", seed=0)
        >>> round(model.predict([[1], [1]]).item(), 3)
        4.0
        >>> dist.destroy_process_group()
    """
    return fit_together(
        shard, memory, gather, rank=rank, loss=loss, unstored=unstored, nonnegative=nonnegative,
        holdout=holdout, duplicates=duplicates, init=init, seed=seed, max_iter=max_iter, tol=tol,
        l2=l2, fixed_modes=fixed_modes, callback=callback, progress=progress, restarts=restarts,
        labels=labels, checkpoint=checkpoint, resume=resume,
        penalties=penalties,
    )  # fmt: skip


def from_table(
    table: TableLike | Sequence[Path],
    modes: Sequence[str | int],
    *,
    value: str | int | Sequence[str | int] | None = None,
    duplicates: Duplicates | None = None,
    labels: Mapping[str, Iterable[object] | None] | None = None,
    wide: str | None = None,
    stack: str | None = None,
    skip_missing: bool = False,
    missing_value: float | None = None,
    log1p: bool = False,
    scale: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    time_zone: str | None = None,
    calendar: bool = False,
    decimal: Literal[".", ","] | None = None,
    memory: int | str | None = None,
) -> tuple[Tensor | PreparedTensor, Labels]:
    """Builds one sparse tensor from the table rows of all the processes, and gives each a shard.

    This is `torch_genten.from_table` for several processes, and needs pyarrow. Every process must
    make the call, with the same arguments except for `table` and `memory`.

    Args:
        table: The path of a table file that is the same in every process, of which each process
            then reads a part. Otherwise it is this process's own rows, which may be none: a file, a
            pandas, polars or pyarrow table, or a dict of columns. With `stack` it is a list of
            files.
        modes: The columns that become the modes, by name or by number from 1. A column of times may
            add `:hour`, `:weekday`, `:date`, `:week`, `:month` or `:year`.
        value: The column of values. None counts each row as 1. With `wide` it is a list of columns
            or of ranges `"first..last"`, and None takes all the other columns that hold numbers.
        duplicates: How rows with the same labels merge, in whichever processes they are. None adds
            them up, and completion then warns if that has happened to values.
        labels: For some modes' names, the labels by which to number their rows, such as
            `model.labels`. Table rows with other labels are left out, with a warning, and the
            model's transform is applied. None numbers the labels that occur, in sorted order.
        wide: The name of one more mode, the last, whose rows are the columns of values. None adds
            no such mode.
        stack: The name of one more mode, the first, which has a row for each file in `table`. None
            adds no such mode.
        skip_missing: Whether to leave out values that are empty or `NA`, which are otherwise
            refused.
        missing_value: A number that marks a gap, such as -999. Those values are left out. None
            takes every number as data.
        log1p: Whether to take log(1 + value), after repeats have merged.
        scale: The name of a mode, each of whose slices is then divided by its norm. None scales
            nothing.
        header: Whether the first row holds names, if all columns are given by number. None guesses
            from the rows below it.
        sheet: The sheet of a workbook. None takes the first that has the columns.
        date_order: The order of day, month and year in dates such as 01/02/03. None infers it from
            the column.
        time_zone: The zone, such as `"Europe/Paris"`, on whose clock the parts of times are taken.
            None takes times as they are written.
        calendar: Whether every date from the first to the last gets a row, also those that the
            table lacks.
        decimal: The decimal mark. The other mark may then separate thousands. None infers it.
        memory: How much memory this process may take: a number of bytes, or text such as `"8GB"`. A
            shard that needs more is returned as a prepared tensor on disk. None means an equal
            share of the machine's memory for each of its processes.

    Returns:
        This process's shard, a float64 sparse tensor with the shape of the whole tensor, and the
        labels of each mode's rows, which are the same in every process.

    Raises:
        ValueError: If a column is not found, a cell cannot be read, an option is invalid or differs
            between processes, or labels repeat and `duplicates` is `"error"`.
        TypeError: If `table` is not a table, or `modes` is one string and not a list.
        OSError: If a file cannot be read.
        ImportError: If pyarrow is not installed.
        RuntimeError: If there is no process group, and `torchrun` did not start the program.
        PeerLost: If another process has died, or has not answered in time.

    Example:
        This makes a group of one process. Under `torchrun`, leave out the lines with `dist`.

        >>> import torch.distributed as dist
        >>> store = dist.FileStore("from_table.store", 1)
        >>> dist.init_process_group("gloo", store=store, rank=0, world_size=1)
        >>> rows = {"user": ["Bo", "Al", "Bo"], "item": ["tea", "tea", "jam"]}
        >>> shard, labels = genten.distributed.from_table(rows, ["user", "item"])
        >>> tuple(shard.shape), labels["user"]
        ((2, 2), ['Al', 'Bo'])
        >>> dist.destroy_process_group()
    """
    return table_for_user(
        table, join(), labels=labels, log1p=log1p, scale=scale, memory=memory, modes=modes,
        value=value, wide=wide, stack=stack, duplicates=duplicates, skip_missing=skip_missing,
        missing_value=missing_value, header=header, sheet=sheet, date_order=date_order,
        time_zone=time_zone, decimal=decimal, calendar=calendar,
    )  # fmt: skip


def load(
    paths: Path | Sequence[Path],
    *,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    variable: str | None = None,
    missing_value: float | None = None,
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Reads this process's part of a sparse tensor into memory.

    Every process must make the call, with the same arguments. If there are at least as many files
    as the P processes, process k reads files k, k + P, … and need not be able to see the others.
    Otherwise each process reads a part of every file.

    Args:
        paths: A file that holds a sparse tensor, or several files whose entries together make one.
        index_base: 0 or 1, the first index in a text file. With None a header decides. Without a
            header the first index is 1, unless some index in any process's part is 0.
        shape: The shape of the whole tensor. With None a header decides, or else the largest
            indices in all the parts.
        dtype: A floating dtype to which the values are cast. None gives float64 for a text file,
            and the stored dtype for a binary file.
        variable: The name of the array to read from a file that holds several, such as a `.mat`
            file. None takes the only one.
        missing_value: A number that marks a gap, such as -999. Those entries are left out. None
            takes every number as data.

    Returns:
        `(indices, values, shape)`, which the solvers take as `shard`. The indices are (order, nnz)
        and count from 0, and the shape is that of the whole tensor. In a group of several
        processes, repeated coordinates are left for the solver to merge.

    Raises:
        ValueError: If a file is malformed or is named twice, if it holds anything but a sparse
            tensor, if an index is outside `shape`, or if `index_base` is not 0 or 1.
        TypeError: If `dtype` is not a floating dtype.
        OSError: If a file cannot be read.
        RuntimeError: If there is no process group, and `torchrun` did not start the program.
        PeerLost: If another process has died, or has not answered in time.

    Example:
        This makes a group of one process. Under `torchrun`, leave out the lines with `dist`.

        >>> import torch.distributed as dist
        >>> store = dist.FileStore("load.store", 1)
        >>> dist.init_process_group("gloo", store=store, rank=0, world_size=1)
        >>> genten.save(torch.eye(2).to_sparse(), "eye.tns")
        >>> indices, values, shape = genten.distributed.load("eye.tns")
        >>> indices.tolist(), shape
        ([[0, 1], [0, 1]], (2, 2))
        >>> dist.destroy_process_group()
    """
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    contents = read(
        names,
        index_base=index_base,
        shape=shape,
        dtype=dtype,
        variable=variable,
        missing_value=missing_value,
        group=join(),
    )
    if not isinstance(contents.item, Coo):
        raise ValueError(ONLY_SPARSE)
    return contents.item
