"""`select_rank`: fits several ranks, and picks the least that predicts as well as any."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from ..results import CPModel
from ..results.plots import Curve, plot_ranks
from ..solvers.api import cp_als
from ..solvers.cp.degeneracy import DoubtfulModel, has_unique_components, name_components
from ..solvers.driver.restarts import derived_seed
from ..solvers.tucker.api import tucker
from ..support import checks
from ..support.alerts import warn
from ..support.extras import require
from ..support.interfaces import TensorLike
from ..support.progress import Bar
from .core_consistency import core_consistency
from .resampling import LEAST_STABILITY, Resampler, matched_to

if TYPE_CHECKING:  # these are optional, and are imported only when they are used
    from matplotlib.figure import Figure
    from pandas import DataFrame

_HOLDOUT = 0.2
_RESAMPLED_FITS = 3
# Held-out errors that differ by less than this share of their range differ by the fits' tolerance.
_ROUNDING = 1e-3
_OPTIONS_OF_THE_DATA = ("entry_weights", "missing", "duplicates")


def least_sufficient(models: Sequence[CPModel]) -> CPModel | None:
    """Returns the model of least rank whose held-out error is within a standard error of the best.

    This is the rule of Breiman and others (1984). It is None if no model has a finite error.
    """
    errors = [(m.held_out, m) for m in models if m.held_out is not None]
    errors = [(error, model) for error, model in errors if math.isfinite(error)]
    if not errors:
        return None
    least, best = min(errors, key=lambda pair: pair[0])
    # On data without noise, the standard error is no more than rounding either.
    rounding = _ROUNDING * (max(error for error, _ in errors) - least)
    limit = least + max(rounding, best._standard_error)
    sufficient = (model for error, model in errors if error <= limit)
    return min(sufficient, key=lambda model: len(model.weights))


def stability_of(model: CPModel, x: TensorLike, seed: int, options: Mapping[str, Any]) -> Tensor:
    """Returns each component's mean cosine with its match in new fits to resampled data.

    `options` are those of the model's own fit.
    """
    resampler = Resampler(model, x, *map(options.get, _OPTIONS_OF_THE_DATA))
    of_the_run = {name: options[name] for name in ("max_iter", "tol") if name in options}
    seeds = (derived_seed(seed, number) for number in range(_RESAMPLED_FITS))
    refits = (resampler.refit(each, init="auto", **of_the_run) for each in seeds)
    return torch.stack([matched_to(model, refit)[1] for refit in refits]).mean(0)


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """What `select_rank` returns. Each dict has the ranks that were tried as its keys.

    Attributes:
        rank: the least whose held-out error is within one standard error of the best.
        models: each rank's fit to all the data.
        held_out: the root mean square error on the cells that were kept out, or the mean loss if
            that is not least squares.
        standard_error: the standard error of `held_out`, as a mean over those cells.
        stability: a vector with each component's mean cosine with its match in fits to resampled
            data. Near 1, the component does not depend on the noise or on the start.
            A component of noise mostly gets 0.5 or less.
        core_consistency: near 100 if the components need not interact, and far lower at too high
            a rank (Bro and Kiers, 2003). It is None unless the fit is by least squares on all
            cells without weights, with three modes or more that are no shorter than the rank. It
            is also None for a tensor on disk, and where rank ** (order − 1) exceeds 4,096.
    """

    rank: int
    models: dict[int, CPModel]
    held_out: dict[int, float]
    standard_error: dict[int, float]
    stability: dict[int, Tensor]
    core_consistency: dict[int, float | None]

    @property
    def model(self) -> CPModel:
        """The fit to all the data at the chosen rank."""
        return self.models[self.rank]

    def to_frame(self) -> "DataFrame":
        """Lists the measures in a table. It needs pandas.

        Returns:
            A data frame with a row for each rank. Its columns are `rank`, `chosen`, `held_out`,
            `standard_error`, `core_consistency`, `least_stability`, and `stability`, which holds
            a list.
        """
        rows = [
            {
                "rank": rank,
                "chosen": rank == self.rank,
                "held_out": self.held_out[rank],
                "standard_error": self.standard_error[rank],
                "core_consistency": self.core_consistency[rank],
                "least_stability": float(self.stability[rank].min()),
                "stability": self.stability[rank].tolist(),
            }
            for rank in self.models
        ]
        return require("pandas", "to_frame").DataFrame(rows).astype({"core_consistency": float})

    def plot(self) -> "Figure":
        """Draws the held-out error, the stability and the core consistency against the rank.

        Returns:
            A matplotlib figure, with the chosen rank marked.
        """
        curves = [
            Curve(held_out_name(self.model), self.held_out, self.standard_error),
            Curve(
                "stability of each component",
                {rank: cosines.tolist() for rank, cosines in self.stability.items()},
                limits=(0, 1.05),
            ),
        ]
        # At too high a rank it falls without bound, which would flatten the rest of the curve.
        known = {r: max(c, 0) for r, c in self.core_consistency.items() if c is not None}
        curves += [Curve("core consistency, from 0 up", known, limits=(-5, 105))] * bool(known)
        return plot_ranks(list(self.models), curves, self.rank)

    def __repr__(self) -> str:
        lines = [f"RankSelection(rank={self.rank})"]
        for rank, consistency in self.core_consistency.items():
            lines.append(
                f"  rank {rank}: {held_out_name(self.model)} {self.held_out[rank]:.5g} ± "
                f"{self.standard_error[rank]:.2g}, least stability {self.stability[rank].min():.2f}"
                + ("" if consistency is None else f", core consistency {consistency:.3g}")
            )
        return "\n".join(lines)


def held_out_name(model: CPModel) -> str:
    return f"held-out {'loss' if model.fit is None else 'error'}"


def select_rank(
    x: TensorLike,
    ranks: Iterable[int],
    solver: Callable[..., CPModel] = cp_als,
    **options: object,
) -> RankSelection:
    """Fits each of some ranks, and picks the least that predicts unseen cells as well as any.

    Each rank takes five fits: one with cells kept out, one to all the data, and three to resampled
    data. All ranks keep out the same cells.

    Args:
        x: any array that the solver takes.
        ranks: those to try, such as `range(1, 9)`.
        solver: `cp_als`, `cp_complete` or `gcp`.
        **options: those of the solver, such as `labels`, `nonnegative` or `seed`. `holdout` is
            0.2 unless it is given. `progress` counts the ranks.

    Returns:
        An object whose `rank` is the least within one standard error of the best held-out error,
        and whose `model` is the solver's fit to all the data at that rank. `to_frame()` and
        `plot()` show each rank's held-out error, its components' stability, and its core
        consistency.

    Raises:
        ValueError: if `ranks` is empty, or an option suits only one rank.
        TypeError: if `ranks` is no list of integers, or `solver` is none of the three.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> signal = torch.einsum("ir,jr,kr->ijk", *torch.randn(3, 12, 2))
        >>> x = signal + 0.3 * torch.randn_like(signal)
        >>> genten.select_rank(x, range(1, 5), seed=0).rank
        2
    """
    ranks = _checked_ranks(ranks)
    if not callable(solver) or cast(object, solver) is tucker:
        raise TypeError(f"solver must be cp_als, cp_complete or gcp, but it is {solver!r}")
    for name in ("checkpoint", "fixed_modes"):
        if options.get(name):
            raise ValueError(f"select_rank makes many fits, so it takes no {name}")
    share = options.pop("holdout", _HOLDOUT)
    if not checks.check_nonnegative("holdout", share):
        raise ValueError("holdout is 0, but select_rank compares the ranks on held-out cells")
    progress = options.pop("progress", None)
    bar = Bar.from_option(progress)
    seed = options.get("seed")
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    options["seed"] = seed = checks.check_seed("seed", seed)

    trials, models, stability, consistency, doubts = {}, {}, {}, {}, {}
    for rank in bar(ranks, "select_rank"):
        with warnings.catch_warnings(action="ignore"):
            trials[rank] = solver(x, rank, holdout=share, progress=False, **options)
        with warnings.catch_warnings(record=True, action="always") as doubts[rank]:
            models[rank] = model = solver(x, rank, progress=False, **options)
        with warnings.catch_warnings(action="ignore"):
            stability[rank] = stability_of(model, x, seed, options)
        is_complete = options.get("missing") is None
        consistency[rank] = core_consistency(model, x) if is_complete else None

    chosen = least_sufficient(list(trials.values()))
    if chosen is None:
        raise ValueError("no rank has a finite held-out error, so they cannot be compared")
    rank = len(chosen.weights)
    for doubt in doubts[rank] or ():  # those of the other ranks are of no concern
        warn(str(doubt.message), doubt.category)
    if rank == ranks[-1] and len(ranks) > 1:
        warn(f"rank {rank} is the highest that was tried, so a higher one may predict better still")
    _warn_of_instability(models[rank], stability)
    held_out = {r: math.nan if t.held_out is None else t.held_out for r, t in trials.items()}
    errors = {r: trial._standard_error for r, trial in trials.items()}
    return RankSelection(rank, models, held_out, errors, stability, consistency)


def _warn_of_instability(model: CPModel, stability: Mapping[int, Tensor]) -> None:
    """The rank that predicts best may be too high for its components to be read."""
    rank = len(model.weights)
    is_unstable = stability[rank] < LEAST_STABILITY
    if not (is_unstable.any() and has_unique_components(model)):
        return
    stable = [
        r for r, cosines in stability.items() if r < rank and cosines.min() >= LEAST_STABILITY
    ]
    advice = f" The highest rank below it with only stable ones is {max(stable)}." if stable else ""
    warn(
        f"{name_components(is_unstable)} did not come back in fits to resampled data, so rank "
        f"{rank} suits predicting better than reading components.{advice}",
        DoubtfulModel,
    )


def _checked_ranks(ranks: Any) -> list[int]:
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list those to try, as range(1, 9) does, but it is {ranks!r}")
    listed = sorted({checks.check_integer("an entry of ranks", rank, 1) for rank in ranks})
    if not listed:
        raise ValueError("ranks is empty, but it needs at least one rank to try")
    return listed
