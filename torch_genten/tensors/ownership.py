"""Which rows of the factors this process has. This base class stands for a single process."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.allocation import new_empty
from ..support.process_group import ONE_PROCESS, ProcessGroup

# Takes a matrix of own rows for each mode, and fetches the rows that certain cells need. Returns
# the cells' indices and matrices of the fetched rows, to which those indices refer.
Lookup = Callable[[Sequence[Tensor]], tuple[Tensor, Sequence[Tensor]]]


class Ownership:
    """Every row has one owner. Within a run, each factor has only its process's *own* rows.

    Attributes:
        shape: the number of rows in each mode, over all the processes.
        lengths: the number of own rows in each mode.
    """

    group: ProcessGroup = ONE_PROCESS

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = self.lengths = tuple(shape)

    def own(self, mode: int, whole: Tensor) -> Tensor:
        """Takes the own rows out of a matrix that has all."""
        return whole

    def numbers(self, mode: int, positions: Tensor | None) -> Tensor | None:
        """Converts positions among the own rows to row numbers of the whole mode.

        None stands for all the rows, in the argument and in the result.
        """
        return positions

    def find(self, mode: int, rows: Tensor) -> tuple[Tensor | slice, Tensor]:
        """Returns which of these rows are own ones, and the positions of those."""
        return slice(None), rows

    def lookup(self, indices: Tensor) -> Lookup:
        """Returns a function that fetches the rows of these (order, n) cells, whoever owns them."""
        return lambda matrices: (indices, matrices)

    def drawn(self, mode: int, draw: Callable[[int], Tensor]) -> Tensor:
        """Draws a random matrix for the whole mode, and returns its own rows.

        `draw(n)` must return the matrix's next n rows.
        """
        return draw(self.shape[mode])

    def uniform(
        self, seed: int, centre: float, like: Tensor, rank: int, modes: Sequence[int]
    ) -> list[Tensor]:
        """Draws a factor for each of these modes, uniform between −`centre` and 1 − `centre`."""
        lengths = [self.shape[mode] for mode in modes]
        draws = new_empty(like, sum(lengths), rank)
        kernels_for(like.device).draw_uniform(seed, centre, draws.view(-1))
        return list(torch.split(draws, lengths))

    def column_sums(self, matrix: Tensor) -> Tensor:
        """Sums each column of a matrix of own rows, over all the processes."""
        return self.group.sum(matrix.sum(0))

    def mean_row(self, mode: int, matrix: Tensor) -> Tensor:
        return matrix.mean(0)

    def whole(self, mode: int, own: Tensor) -> Tensor:
        """Gives every process the matrix of all the rows."""
        return own

    def to_leader(self, mode: int, own: Tensor) -> Tensor:
        """Gives the leader the matrix of all the rows. The others keep their own."""
        return own

    def from_leader(self, mode: int, whole: Tensor) -> Tensor:
        """Undoes `to_leader`. The others pass a matrix of the same width and dtype, but no rows."""
        return whole
