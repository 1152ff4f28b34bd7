"""Finds the method by which a checkpoint goes on, whichever release wrote it."""

import dataclasses
from typing import Any

from ..objective import Objective
from ..solvers.completion.problem import CompletionProblem
from ..solvers.cp.problem import CpProblem
from ..solvers.driver.checkpoints import Saved
from ..solvers.gcp.problem import GcpProblem
from .first_release import FirstCompletionProblem, FirstGcpProblem
from .fixed_sample import FixedSampleProblem


def as_it_began(
    saved: Saved, kind: type[CpProblem], objective: Objective
) -> tuple[type[CpProblem], Objective]:
    """Takes today's method and objective for a call, and returns those of the run that it resumes.

    It also spells out the defaults that earlier releases left out of `saved.identity`.
    """
    solver = saved.identity.get("solver")
    stored = Objective.from_json(saved.identity, len(saved.identity.get("shape", ())))
    saved.identity = {"holdout": 0.0} | saved.identity | stored.as_json() | {"solver": solver}
    if kind is CompletionProblem and solver == "gcp":
        kind = GcpProblem  # non-negative completion once went by gradients
    if saved.settings:
        is_second_release = "searched" not in saved.settings
        return FixedSampleProblem if is_second_release and kind is GcpProblem else kind, objective
    # The first release learned no prior, and took 0 where `l2` was left out.
    first: dict[Any, Any] = {CompletionProblem: FirstCompletionProblem, GcpProblem: FirstGcpProblem}
    return first.get(kind, kind), dataclasses.replace(objective, learns_prior=False)
