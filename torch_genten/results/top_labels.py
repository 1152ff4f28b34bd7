"""The answer of `CPModel.top` to a table of queries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

from torch import Tensor

from ..support.extras import require
from .labels import Labels, list_names

if TYPE_CHECKING:  # pandas is optional, and is imported only when a frame is made
    from pandas import DataFrame

_QUERIES_SHOWN = 5


class TopLabels(tuple[Tensor, Tensor]):
    """The pair `(values, indices)` with which `top` answers a table, and their labels."""

    _queries: Tensor
    _known: Labels
    _mode: int

    @classmethod
    def _of(cls, pair: Sequence[Tensor], queries: Tensor, known: Labels, mode: int) -> Self:
        answer = cls(pair)
        answer._queries = queries
        answer._known = known
        answer._mode = mode
        return answer

    @property
    def values(self) -> Tensor:
        """The model's values, of shape (queries, k), the largest first."""
        return self[0]

    @property
    def indices(self) -> Tensor:
        """The candidates' row numbers, of shape (queries, k)."""
        return self[1]

    @property
    def labels(self) -> list[list[str]]:
        """For each query, the labels of its candidates, the best first."""
        return self._labels_of(self.indices)

    def _labels_of(self, indices: Tensor) -> list[list[str]]:
        names = list(self._known.values())[self._mode]
        return [[names[row] for row in rows if row >= 0] for rows in indices.tolist()]

    def to_frame(self) -> "DataFrame":
        """Lists the candidates in a table. It needs pandas.

        Returns:
            A data frame with a row for each candidate: its cell's labels, and `value`. The index
            is `(query, place)`: the query's row, counted from 0, and the candidate's place among
            the best, counted from 1.
        """
        pandas = require("pandas", "to_frame")
        values, indices = (tensor.detach().cpu() for tensor in self)
        queries, places = (indices >= 0).nonzero().T
        cells = self._queries.cpu()[:, queries]
        cells[self._mode] = indices[queries, places]
        by_mode = zip(self._known.values(), cells.tolist(), strict=True)
        columns = [[names[row] for row in rows] for names, rows in by_mode]
        index = pandas.MultiIndex.from_arrays(
            [queries.numpy(), places.numpy() + 1], names=["query", "place"]
        )
        frame = pandas.DataFrame(dict(zip(self._known, columns, strict=True)), index=index)
        scores = values[queries, places].double().numpy()
        frame.insert(len(columns), "value", scores, allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        shown = [f"[{list_names(row, 10)}]" for row in self._labels_of(self[1][:_QUERIES_SHOWN])]
        shown += ["…"] * (len(self[1]) > _QUERIES_SHOWN)
        return f"TopLabels(labels=[{', '.join(shown)}], shape={tuple(self[1].shape)})"
