"""The processes that share a tensor. This base class is the team of one."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

from torch import Tensor

T = TypeVar("T")


class Team:
    """Every member must call the same methods in the same order."""

    size = 1
    member = 0

    @property
    def leads(self) -> bool:
        """Whether this is the process that prints and writes."""
        return self.member == 0

    def sum(self, tensor: Tensor) -> Tensor:
        """Over the members, in place. `tensor` is contiguous."""
        return tensor

    def max(self, tensor: Tensor) -> Tensor:
        return tensor

    def any(self, *flags: bool) -> tuple[bool, ...]:
        return flags

    def gather(self, item: T) -> list[T]:
        """Each member's small Python object."""
        return [item]

    def from_leader(self, item: T) -> T:
        return item

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error in one member is raised in all. The body must not communicate."""
        yield


ALONE = Team()
