"""The kernels that take a factor's rows in their order: smoothing, and unimodal regression."""

import torch
from torch import Tensor

from ...support.arithmetic import as_divisor


class SequenceKernels:
    """Both kernels work in place, on matrices whose rows are contiguous."""

    def solve_chains(self, diagonal: Tensor, coupling: float, lag: int, values: Tensor) -> None:
        """Smooths each column y of `values`.

        It becomes the z that minimises Σ (d z² − 2 y z) + coupling · Σ (z[t + lag] − z[t])², where
        d is that column of `diagonal`, which may be a single row. The method is parallel cyclic
        reduction, in a form that subtracts nothing, so that a strong coupling costs no digits.
        """
        own = diagonal.expand_as(values).clone()
        # links[t] joins row t to row t + lag. Each round doubles the lag.
        links = torch.full_like(values[lag:], coupling)
        while len(links):
            totals = own.clone()
            totals[:-lag] += links
            totals[lag:] += links
            totals = as_divisor(totals)
            from_earlier = links / totals[:-lag]
            from_later = links / totals[lag:]
            for matrix in (values, own):
                before = matrix.clone()
                matrix[lag:] += from_earlier * before[:-lag]
                matrix[:-lag] += from_later * before[lag:]
            links = from_later[:-lag] * links[lag:]
            lag *= 2
        values /= as_divisor(own)

    def fit_unimodal(self, columns: Tensor, threshold: float, nonnegative: bool) -> None:
        """Replaces each row of `columns`, on a CPU, by the nearest that rises and then falls.

        Its entries are also `shrunk` by the threshold, which is the proximal step of an L1 penalty.
        The method is prefix isotonic regression (Stout, 2008), from both ends.
        """
        for column in columns:
            values = column.tolist()
            rising = _Prefixes(values, threshold, nonnegative)
            falling = _Prefixes(values[::-1], threshold, nonnegative)
            gains = [a + b for a, b in zip(rising.gains, falling.gains[::-1], strict=True)]
            split = gains.index(max(gains))
            fitted = rising.fit(split) + falling.fit(len(values) - split)[::-1]
            column.copy_(column.new_tensor(fitted))


class _Prefixes:
    """The isotonic (never falling) regression of the first n values, for every n.

    Attributes:
        gains: for each n, how much of the values' sum of squares the fit explains.
    """

    def __init__(self, values: list[float], threshold: float, nonnegative: bool) -> None:
        self.gains = [0.0]
        self._starts = [0]
        self._levels = [0.0]
        means = [0.0]
        for end, total in enumerate(values, 1):
            start = end - 1
            while start and means[start] * (end - start) >= total:
                total += means[start] * (start - self._starts[start])
                start = self._starts[start]
            mean = total / (end - start)
            level = max(mean - threshold, 0.0) + (
                0.0 if nonnegative else min(mean + threshold, 0.0)
            )
            means.append(mean)
            self._starts.append(start)
            self._levels.append(level)
            self.gains.append(self.gains[start] + (end - start) * level * level)

    def fit(self, end: int) -> list[float]:
        backwards: list[float] = []
        while end:
            backwards += [self._levels[end]] * (end - self._starts[end])
            end = self._starts[end]
        return backwards[::-1]
