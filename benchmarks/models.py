"""An iteration of each other way to fit a model, beside one of plain ALS."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

import torch_genten as genten
from torch_genten.penalties import L1, Smooth
from torch_genten.support.extras import require
from torch_genten.tensors.coo import as_torch

from .cases import Case, Settings
from .report import Table
from .timing import Side, interleave, iteration_side, now


def _second_iteration(
    solve: Callable[..., genten.CPModel], x: Any, case: Case, **options: Any
) -> Side:
    def run() -> tuple[float, list[float]]:
        with warnings.catch_warnings(action="ignore"):  # two iterations make no good model
            model = solve(x, case.rank, init=case.start(), max_iter=2, tol=0, **options)
        return model.history[-1].seconds, []

    return run


def _parafac(case: Case) -> Side:
    tensorly = require("tensorly", "this experiment")

    def run() -> tuple[float, list[float]]:
        ends: list[float] = []
        with tensorly.backend_context("torch_genten"):
            tensorly.decomposition.parafac(
                as_torch(case.coo), case.rank, n_iter_max=2, init=(None, case.start()),
                callback=lambda _, error: ends.append(now()),
            )  # fmt: skip
        return ends[-1] - ends[-2], []

    return run


def variants(settings: Settings) -> list[Table]:
    """an iteration of parafac, constrained ALS, Poisson, completion and a sampled loss"""
    table = Table("One iteration", "seconds")
    for case in settings.cases([("gcide-3", 16)]):
        x, coo = genten.prepare(case.coo, rank=case.rank), case.coo
        facts = coo._replace(values=torch.ones_like(coo.values))
        others = {
            "parafac": _parafac(case),
            "nonnegative": _second_iteration(genten.cp_als, x, case, nonnegative=True),
            "L1": _second_iteration(genten.cp_als, x, case, penalties={0: L1(1)}),
            "Smooth": _second_iteration(genten.cp_als, x, case, penalties={0: Smooth(1)}),
            "poisson": _second_iteration(genten.gcp, coo, case),
            "completion, l2": _second_iteration(genten.cp_complete, coo, case, l2=1.0),
            "completion, learned": _second_iteration(genten.cp_complete, coo, case),
            "sampled": _second_iteration(genten.gcp, facts, case, loss="bernoulli-logit"),
        }
        table.ratios = {f"{n} / cp_als": (lambda t, n=n: t[n] / t["cp_als"]) for n in others}
        sides = {"cp_als": iteration_side(x, case.start())} | others
        table.rows[case.label] = interleave(sides, settings.repeats, rtol=None)
    return [table]
