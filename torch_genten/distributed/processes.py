"""The default process group, as a `Team`."""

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

from ..support.team import Team

T = TypeVar("T")

DEFAULT_TIMEOUT_SECONDS = 600.0


class PeerLost(ConnectionError):
    pass


@contextlib.contextmanager
def _communicating() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise PeerLost(f"another process has died, or did not answer in time ({cause})") from error


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def join(nccl: bool, timeout: float = DEFAULT_TIMEOUT_SECONDS) -> "Processes":
    """Starts the default group from torchrun's variables, unless the user has started it."""
    if not dist.is_initialized():
        if "WORLD_SIZE" not in os.environ:
            raise RuntimeError(
                "there is no process group: launch the program with torchrun, or call "
                "torch.distributed.init_process_group first"
            )
        if nccl:
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")))
        with _communicating():
            dist.init_process_group(
                "nccl" if nccl else "gloo", timeout=datetime.timedelta(seconds=timeout)
            )
        atexit.register(_leave)
    return Processes()


class Processes(Team):
    def __init__(self) -> None:
        self.size, self.member = dist.get_world_size(), dist.get_rank()
        nccl = dist.get_backend() == "nccl"
        self._device = (
            torch.device("cuda", torch.cuda.current_device()) if nccl else torch.device("cpu")
        )
        # What this process has sent to the others, for the benchmarks.
        self.row_bytes_sent = 0

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        with _communicating():
            dist.all_reduce(tensor, operation)
        return tensor

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.SUM)

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.MAX)

    def any(self, *flags: bool) -> tuple[bool, ...]:
        votes = torch.tensor(flags, dtype=torch.int32, device=self._device)
        return tuple(map(bool, self.max(votes).tolist()))

    def gather(self, item: T) -> list[T]:
        items = [item] * self.size
        with _communicating():
            dist.all_gather_object(items, item)
        return items

    def from_leader(self, item: T) -> T:
        box = [item]
        with _communicating():
            dist.broadcast_object_list(box, 0)
        return box[0]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        if self.any(failure is not None)[0]:
            reports = self.gather(failure and _describe(failure))
            member, (kind, message) = next((k, r) for k, r in enumerate(reports) if r)
            place = "" if len(set(reports)) == 1 else f"on process {member}: "
            raise getattr(builtins, kind)(place + message) from failure

    def counts_to_receive(self, counts: Sequence[int]) -> list[int]:
        ones = [1] * self.size
        return self.exchange(torch.tensor(counts, device=self._device), ones, ones).tolist()

    def exchange(self, rows: Tensor, sent: Sequence[int], received: Sequence[int]) -> Tensor:
        """Sends `sent[k]` of the rows to member k, in order, and returns those that arrive."""
        out = rows.new_empty(builtins.sum(received), *rows.shape[1:])
        with _communicating():
            dist.all_to_all_single(out, rows.contiguous(), list(received), list(sent))
        self.row_bytes_sent += (len(rows) - sent[self.member]) * rows[:1].nbytes
        return out


def _describe(error: Exception) -> tuple[str, str]:
    """Returns the name of a built-in class that is made from a message alone, and that message."""
    kinds = (
        FileNotFoundError,
        OSError,
        IndexError,
        TypeError,
        MemoryError,
        OverflowError,
        ValueError,
    )
    kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
    if isinstance(error, OSError) and error.filename:
        return kind.__name__, f"{error.filename}: {error.strerror}"
    return kind.__name__, str(error) or type(error).__name__
