"""Implicit feedback, beside the `implicit` package's alternating least squares.

Both minimise the same loss, in which a pair that was seen counts four times as much as any other.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.support.extras import require

from .cases import Settings
from .report import Table
from .timing import Sample, timed

_TEST_SHARE, _TOP = 0.2, 10
_CONFIDENCE, _L2 = 4.0, 10.0
# Takes the pairs that were seen, the rank and a seed, and returns the users' and the items'
# factors.
Fit = Callable[[Any, int, int], tuple[Tensor, Tensor]]


def _ours(seen: Any, rank: int, seed: int) -> tuple[Tensor, Tensor]:
    weights, (users, items) = genten.cp_als(
        seen, rank, unstored_weight=1 / _CONFIDENCE, l2=_L2 / _CONFIDENCE, seed=seed
    )
    return users * weights, items


def _theirs(seen: Any, rank: int, seed: int) -> tuple[Tensor, Tensor]:
    als = require("implicit.als", "this experiment")
    # It has threads of its own, and asks for BLAS to have only one.
    with require("threadpoolctl", "this experiment").threadpool_limits(1, "blas"):
        model = als.AlternatingLeastSquares(
            rank, regularization=_L2, alpha=_CONFIDENCE, random_state=seed
        )
        model.fit(seen, show_progress=False)
    return torch.tensor(model.user_factors), torch.tensor(model.item_factors)


def _ndcg(users: Tensor, items: Tensor, training: Tensor, test: Tensor) -> float:
    """Ranks the items that each user has not seen. Users without a test item do not count."""
    scores = (users @ items.T).index_put_(tuple(training), torch.tensor(-torch.inf))
    wanted = torch.zeros_like(scores).index_put_(tuple(test), torch.tensor(1.0))
    discounts = 1 / torch.arange(2, _TOP + 2).log2()
    best = wanted.topk(_TOP).values @ discounts
    found = wanted.gather(1, scores.topk(_TOP).indices) @ discounts
    return float((found / best)[best > 0].mean())


def feedback(settings: Settings) -> list[Table]:
    """nDCG@10 and time for the users and items in the first two modes of --tensors"""
    sparse = require("scipy.sparse", "this experiment")
    quality, times = (
        Table("nDCG@10 on a fifth of the pairs", "percent"),
        Table("A whole run", "seconds"),
    )
    times.ratios = {"implicit / cp_als": lambda t: t["implicit"] / t["cp_als"]}
    fits: dict[str, Fit] = {"cp_als": _ours, "implicit": _theirs}
    for case in settings.cases([("", 16), ("", 32), ("", 64)]) if settings.tensors else ():
        pairs = torch.stack([rows.unique(return_inverse=True)[1] for rows in case.coo.indices[:2]])
        pairs = pairs.unique(dim=1)
        shape = tuple((pairs.amax(1) + 1).tolist())
        runs: dict[str, list[tuple[float, float]]] = {side: [] for side in fits}
        for seed in range(settings.repeats):
            is_test = (
                torch.rand(pairs.shape[1], generator=torch.Generator().manual_seed(seed))
                < _TEST_SHARE
            )
            training, test = pairs[:, ~is_test], pairs[:, is_test]
            seen = sparse.csr_matrix(
                (torch.ones(training.shape[1]).numpy(), training.numpy()), shape
            )
            for side, fit in fits.items():
                with warnings.catch_warnings(action="ignore"):
                    seconds, factors = timed(functools.partial(fit, seen, case.rank, seed))
                runs[side].append((100 * _ndcg(*factors, training, test), seconds))
        for number, table in enumerate((quality, times)):
            table.rows[case.label] = {
                side: Sample([run[number] for run in runs[side]]) for side in runs
            }
    return [quality, times]
