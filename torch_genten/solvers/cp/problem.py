"""The `Problem` that all CP solvers share: starts, held-out entries and the model's final form."""

import copy
from abc import abstractmethod
from typing import Self

from torch import Tensor

from ...objective import Objective
from ...objective.losses import Loss
from ...results import CPModel
from ...results.labels import reading_of_labels
from ...tensors.base import SolverTensor
from ...tensors.coo import Coo
from ..data import Data
from ..driver.fingerprint import hash_cells
from ..driver.holdout import EarlyStopping
from ..driver.restarts import Restart
from ..driver.run import Run
from ..driver.solver import Problem, Solver
from ..gaps import GapFlags, outside_the_gaps
from ..options import CpOptions
from ..penalised.learning import SliceInformation
from ..starts.initial import Start, make_start
from .held_out import HeldOutEntries
from .snapshot import turn_upright, with_gaps_filled, with_simplex_columns
from .streamed_split import streamed_split
from .ties import with_one_factor


class CpProblem(Problem[CPModel]):
    """The base of the CP problems. A subclass supplies the solver, in `solver_from`.

    Attributes:
        training: the data without the entries that are kept out.
        split_seed: the seed from which those entries are drawn.
    """

    def __init__(
        self, data: Data, objective: Objective, options: CpOptions, run: Run[CPModel]
    ) -> None:
        self.data = self.training = data
        self.options = options
        self.identity = {"rank": options.rank, "holdout": options.holdout}
        if data.gaps and objective.unstored == "zero":
            hashes = (hash_cells(flags.nonzero().T) for flags in data.gaps.values())
            self.identity["hash of the unknown slices"] = sum(hashes) % 2**64
        self._take_objective(objective)
        self.split_seed: int = run.settings.get("split_seed", run.seed)
        self.held_out: HeldOutEntries | None = None
        self.is_searched: bool = run.settings.get("searched", False)

    def _take_objective(self, objective: Objective) -> None:
        self.objective = objective
        self.identity = self.identity | objective.as_json() | {"solver": self.name}
        self.has_user_code = objective.has_user_code

    def with_objective(self, objective: Objective) -> Self:
        """Returns the problem of fitting the same entries under other penalties."""
        twin = copy.copy(self)
        twin._take_objective(objective)
        return twin

    @property
    def left_out_gaps(self) -> GapFlags:
        """The unknown slices for which the solver keeps no rows. `finish` fills them in."""
        return self.data.gaps

    def without_the_gaps(self, held: Coo) -> Coo:
        """Drops the cells of unknown slices from those that were drawn to be kept out."""
        return (
            held.select(outside_the_gaps(held.indices, self.data.gaps)) if self.data.gaps else held
        )

    @abstractmethod
    def slice_information(self, model: CPModel, mode: int) -> SliceInformation:
        """Returns the loss's curvature in each row of a mode, from which `Smooth` is learned."""

    def split_in_a_pass(self, *, with_zeros: bool) -> tuple[Tensor, Coo]:
        """Chooses the held-out entries by `streamed_split`, and returns its result.

        A tensor in memory would hold out other cells, so the checkpoint's identity records this.
        """
        self.identity["choice of held-out cells"] = "that of a tensor on disk or in processes"
        share = self.options.holdout
        return streamed_split(self.data.tensor, share, self.split_seed, with_zeros=with_zeros)

    def hold_out(
        self,
        held: Coo,
        training: SolverTensor,
        loss: Loss | None = None,
        hidden: int | None = None,
        weights: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """Sets the problem to fit `training` alone, and to judge each model on `held`.

        If only some of the held-out cells were removed from `training`, those come first in `held`,
        and `hidden` is their number. `weights` is a pair: the weights of the training entries, and
        those of the held-out ones.
        """
        training_weights, held_weights = weights or (None, None)
        self.training = self.data.with_tensor(training, training_weights)
        self.held_out = HeldOutEntries(
            held, held.nnz if hidden is None else hidden, self.data, self.training.squared_norm,
            loss, self.objective.is_penalised, held_weights,
        )  # fmt: skip

    @abstractmethod
    def solver_from(self, start: Start) -> Solver[CPModel]:
        """Makes the solver that begins from these factors."""

    def searches(self, restart: Restart) -> bool:
        """Says whether this start is found by the search of `init="auto"`. Only the first is."""
        return self.is_searched and isinstance(restart.init, str) and restart.init == "auto"

    def start(self, restart: Restart) -> Start:
        tensor = self.training.tensor
        rank = self.options.rank
        start = make_start(tensor, rank, restart.init, restart.seed)
        if restart.number and self.objective.fixed_modes:
            given = make_start(tensor, rank, self.options.init, restart.seed)
            for mode in self.objective.fixed_modes:
                start.factors[mode] = given.factors[mode]
        return start

    def solver(self, restart: Restart) -> Solver[CPModel]:
        return self.watched(self.solver_from(self.start(restart)))

    def solver_after_search(self, start: Start) -> Solver[CPModel]:
        """Makes the solver for a start that a search or a pilot fit has already fitted."""
        return self.watched(self.solver_from(start))

    def watched(self, solver: Solver[CPModel]) -> Solver[CPModel]:
        """Adds early stopping to a solver, if entries are kept out."""
        return EarlyStopping(solver, self.held_out, self.options.tol) if self.held_out else solver

    def finish(self, model: CPModel) -> CPModel:
        if self.objective.tied:
            model = with_one_factor(
                model, self.objective, upright=isinstance(self.options.init, str)
            )
        if isinstance(self.options.init, str):  # given factors keep their signs
            signs = turn_upright(model.factors, self.objective.signed_modes, self.data.tensor.group)
            # The means of the learned prior must change sign with the columns.
            if model._prior:
                centres = model._parameters()["prior"][0] * signs.cpu()
                model._prior = [centres.tolist(), *model._prior[1:]]
        model = with_gaps_filled(model, self.objective, self.left_out_gaps)
        model._gaps = {
            mode: flags.nonzero().flatten().tolist() for mode, flags in self.data.gaps.items()
        }
        model = with_simplex_columns(model, self.objective, self.data.tensor.group)
        model.labels = self.options.labels
        model._reading = dict(reading_of_labels(model.labels))
        model._objective = self.objective
        model._holdout = self.options.holdout
        return model
