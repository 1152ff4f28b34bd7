"""The default group of `torch.distributed`, as the solvers' `ProcessGroup`."""

import atexit
import builtins
import contextlib
import datetime
import os
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..kernels.devices import as_current, is_served
from ..support.alerts import warn
from ..support.arithmetic import as_divisor
from ..support.memory import describe_lack, is_out_of_memory
from ..support.process_group import ProcessGroup

T = TypeVar("T")

DEFAULT_TIMEOUT_SECONDS = 600.0
_CPU = torch.device("cpu")


class PeerLost(ConnectionError):
    """Raised in the remaining processes when another has died, or has not answered in time.

    It comes at once if the other process's connection closes, and otherwise after the process
    group's timeout, which is 600 seconds for a group that this package started. The run cannot go
    on. Start the program again with `resume=True` to continue from its checkpoint.

    Example:
        This makes a group of one process. Under `torchrun`, leave out the lines with `dist`.

        >>> import torch.distributed as dist
        >>> store = dist.FileStore("peer.store", 1)
        >>> dist.init_process_group("gloo", store=store, rank=0, world_size=1)
        >>> shard = torch.ones(3, 2).to_sparse()
        >>> try:
        ...     model = genten.distributed.cp_als(shard, 1, checkpoint="peer.safetensors")
        ... except genten.distributed.PeerLost:
        ...     print("Run again with resume=True.")
        >>> dist.destroy_process_group()
    """


@contextlib.contextmanager
def _communicating() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        cause = str(error).partition("\n")[0]
        raise PeerLost(
            "another process has died, perhaps for lack of memory, or did not answer in time "
            f"({cause})"
        ) from error


def is_in_every_process(error: BaseException) -> bool:
    """Says whether all the processes have raised this error together."""
    return getattr(error, "_in_every_process", False)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def join(
    device: torch.device = _CPU, timeout: float = DEFAULT_TIMEOUT_SECONDS
) -> "DistributedGroup":
    """Starts the default group from torchrun's variables, unless the user has started it.

    `device` is where this process keeps its tensors.
    """
    if not dist.is_available():
        raise ImportError("this build of torch has no torch.distributed")
    if not dist.is_initialized():
        if "WORLD_SIZE" not in os.environ:
            raise RuntimeError(
                "there is no process group: launch the program with torchrun, or call "
                "torch.distributed.init_process_group first"
            )
        # Add NCCL wherever it is available, since a later call may use a GPU even if this one does
        # not. That costs nothing, because NCCL connects only when it is first used.
        both = torch.cuda.is_available() and dist.is_nccl_available()
        with _communicating():
            dist.init_process_group(
                "cpu:gloo,cuda:nccl" if both else "gloo",
                timeout=datetime.timedelta(seconds=timeout),
            )
        atexit.register(_leave)
    return DistributedGroup(device)


def _group_device(config: str) -> torch.device:
    """Returns the device to which the group is bound, or else the current one of its kind."""
    bound = getattr(dist.group.WORLD, "bound_device_id", None)
    return bound or torch.empty(0, device=config.partition(":")[0]).device


class DistributedGroup(ProcessGroup):
    """The processes of the default group of `torch.distributed`.

    A tensor is sent from its own device if the group has a backend for that device. Otherwise it is
    first copied to a device that has one.
    """

    # The bytes of rows that this process has sent in all its runs. The benchmarks read this.
    row_bytes_sent = 0

    def __init__(self, device: torch.device) -> None:
        self.size, self.member = dist.get_world_size(), dist.get_rank()
        self.neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        # `get_backend` says only "undefined" after a plain `init_process_group()`.
        self._config, self._device = dist.get_backend_config(), device
        # `_control` is the device through which flags and Python objects are sent. The CPU is
        # preferred, since reading them back from a GPU would mean waiting for it.
        served = (place for place in (_CPU, device) if is_served(place, self._config))
        self._control = next(served, None) or _group_device(self._config)

    def warn_of_a_detour(self) -> None:
        """Warns if this process's tensors must be copied to another device to be sent."""
        if not is_served(self._device, self._config):
            warn(
                f"the process group serves only {self._config}, so tensors on {self._device} are "
                f"copied to {self._control} to be sent, which is slow. Start the group with "
                "init_process_group('cpu:gloo,cuda:nccl')."
            )

    def _sendable(self, tensor: Tensor) -> Tensor:
        return tensor if is_served(tensor.device, self._config) else tensor.to(self._control)

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        sent = self._sendable(tensor)
        with _communicating():
            dist.all_reduce(sent, operation)
        return tensor if sent is tensor else tensor.copy_(sent)

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.SUM)

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.MAX)

    def hypot(self, norms: Tensor) -> Tensor:
        peaks = as_divisor(self.max(norms.clone()))  # so that no square overflows
        return peaks * self.sum((norms / peaks).square()).sqrt()

    def total(self, number: float) -> float:
        return float(self.sum(torch.tensor([number], dtype=torch.float64, device=self._control)))

    def any(self, *flags: bool) -> tuple[bool, ...]:
        votes = torch.tensor(flags, dtype=torch.int32, device=self._control)
        return tuple(map(bool, self.max(votes).tolist()))

    def gather(self, item: T) -> list[T]:
        items = [item] * self.size
        with _communicating(), as_current(self._control):
            dist.all_gather_object(items, item)
        return items

    def from_leader(self, item: T) -> T:
        box = [item]
        with _communicating(), as_current(self._control):
            dist.broadcast_object_list(box, 0)
        return box[0]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            if isinstance(error, PeerLost) or is_in_every_process(error):
                raise
            failure = error
        if self.any(failure is not None)[0]:
            reports = self.gather(failure and _describe(failure))
            member, (kind, message) = next((k, r) for k, r in enumerate(reports) if r)
            place = "" if len(set(reports)) == 1 else f"on process {member}: "
            shared = getattr(builtins, kind)(place + message)
            shared._in_every_process = True
            raise shared from failure

    def counts_to_receive(self, counts: Sequence[int]) -> list[int]:
        ones = [1] * self.size
        return self.exchange(torch.tensor(counts, device=self._control), ones, ones).tolist()

    def exchange(self, rows: Tensor, sent: Sequence[int], received: Sequence[int]) -> Tensor:
        leaving = self._sendable(rows).contiguous()
        out = leaving.new_empty(builtins.sum(received), *rows.shape[1:])
        with _communicating():
            dist.all_to_all_single(out, leaving, list(received), list(sent))
        DistributedGroup.row_bytes_sent += (len(rows) - sent[self.member]) * rows[:1].nbytes
        return out.to(rows.device)


def _describe(error: Exception) -> tuple[str, str]:
    """Returns the name of a built-in exception class and a message that stand for `error`.

    The other processes rebuild the error from those two strings.
    """
    if is_out_of_memory(error):
        return MemoryError.__name__, describe_lack(error)
    kinds = (
        FileNotFoundError,
        OSError,
        ImportError,
        IndexError,
        TypeError,
        OverflowError,
        ValueError,
    )
    kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
    if isinstance(error, OSError) and error.filename:
        return kind.__name__, f"{error.filename}: {error.strerror}"
    return kind.__name__, str(error) or type(error).__name__
