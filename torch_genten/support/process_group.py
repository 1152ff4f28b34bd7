"""The processes that share a tensor. This base class stands for a single process."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from torch import Tensor

T = TypeVar("T")


class ProcessGroup:
    """The processes that work on one tensor.

    Every member must call the same methods in the same order.
    """

    size = 1
    member = 0
    # The number of members that run on this machine, this one included. They share its memory.
    neighbours = 1

    @property
    def is_leader(self) -> bool:
        """Whether this is the process that prints and writes."""
        return self.member == 0

    def part_of(self, count: int) -> slice:
        """Returns this member's run of `count` items. The last members' may be short or empty."""
        size = math.ceil(count / self.size)
        return slice(self.member * size, (self.member + 1) * size)

    def sum(self, tensor: Tensor) -> Tensor:
        """Sums a contiguous tensor over the members, in place."""
        return tensor

    def max(self, tensor: Tensor) -> Tensor:
        return tensor

    def hypot(self, norms: Tensor) -> Tensor:
        """Returns the whole norms of vectors that the members share, given those of our parts."""
        return norms

    def total(self, number: float) -> float:
        """Sums a number over the members."""
        return number

    def any(self, *flags: bool) -> tuple[bool, ...]:
        return flags

    def gather(self, item: T) -> list[T]:
        """Collects a small Python object from each member."""
        return [item]

    def from_leader(self, item: T) -> T:
        return item

    def counts_to_receive(self, counts: Sequence[int]) -> list[int]:
        """Tells member k that `counts[k]` rows will come, and returns what each has told us."""
        return list(counts)

    def exchange(self, rows: Tensor, sent: Sequence[int], received: Sequence[int]) -> Tensor:
        """Sends `sent[k]` of the rows to member k, in order, and returns those that arrive."""
        return rows

    def check_same(self, settings: Mapping[str, object]) -> None:
        """Raises `ValueError` in every member if any of these settings differs between members."""
        first, *others = self.gather(settings)
        for member, theirs in enumerate(others, 1):
            for name, value in first.items():
                if theirs[name] != value:
                    raise ValueError(
                        f"{name} is {value} on process 0, but {theirs[name]} on process {member}"
                    )

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Makes an error that any member raises within the block be raised in all of them.

        The members compare notes at the end of the block. A member that fails skips ahead to that
        point, so the body may communicate only straight after an inner `together` block. The end of
        the inner block is where the others learn of the failure, and they would otherwise wait for
        ever.
        """
        yield


ONE_PROCESS = ProcessGroup()
