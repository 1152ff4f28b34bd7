"""Draws data that might have been seen in place of a model's own, and refits the model to them."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels.precision import in_widest_dtype
from ..results import CPModel
from ..results.measures import pair_off
from ..solvers.als.missing import checked_cells
from ..solvers.data import observed_entries, take_array
from ..solvers.driver.interrupts import Interrupted
from ..solvers.entry_weights import weighted_entries
from ..solvers.fitting import fit
from ..solvers.gaps import outside_the_gaps
from ..solvers.options import CpOptions
from ..support import checks
from ..support.arithmetic import as_divisor, gram_product, largest_magnitude
from ..tensors.arrays import Converted
from ..tensors.base import PART_ENTRIES
from ..tensors.coo import Coo, coalesce, without
from ..tensors.incomplete import positions_outside
from .comparison import gap_flags

# A component is doubtful if its mean cosine with its match in the refits is below this.
LEAST_STABILITY = 0.8
# A residual is too small by the share of its noise that the fit has taken up. In a row with very
# few entries that share is only a guess, so it counts as at most this.
_MOST_LEVERAGE = 0.5
# As many zeros are perturbed as there are entries, but at least this many.
_LEAST_ZEROS = 1 << 14
_LEAST_CHANCE_OF_A_ZERO = 0.25


class Sample(NamedTuple):
    """Resampled entries, each coordinate once, with their weights if they have any."""

    entries: Coo
    weights: Tensor | None


class Resampler:
    """Holds a model and its entries in float64 on the CPU. The refits run on the model's device."""

    def __init__(
        self,
        model: CPModel,
        x: Any,
        entry_weights: Any = None,
        missing: Any = None,
        duplicates: str | None = None,
    ) -> None:
        self._model = model
        self._objective = objective = model._objective
        array = take_array(x)
        are_unknown = objective.unstored == "missing"
        merging = duplicates or ("error" if are_unknown else "sum")
        weights = None
        if entry_weights is None and not objective.is_weighted:
            entries = observed_entries(array.x, merging, nan_is_missing=True)
        else:
            entries, weights = weighted_entries(
                array.x, entry_weights, objective.unstored_weight, merging, nan_is_missing=True
            )
        entries = Coo(entries.indices.cpu().long(), entries.values.cpu().double(), entries.shape)
        self._is_dense = checks.is_dense(array.x) and entries.nnz == math.prod(entries.shape)
        lists = [entries.indices[:, :0]]
        lists += [] if missing is None else [checked_cells(missing, entries.shape, entries.device)]
        lists += [array.x.isnan().cpu().nonzero().T] if checks.is_dense(array.x) else []
        self._missing = torch.cat(lists, 1)

        known = positions_outside(entries, self._missing)
        known = known[outside_the_gaps(entries.indices[:, known], gap_flags(model))]
        self._entries = entries.select(known)
        self._weights = None if weights is None else weights.cpu().double()[known]
        self._stored = entries.indices
        self._has_zeros = not are_unknown and entries.nnz + self._missing.shape[1] < math.prod(
            entries.shape
        )
        self._factors = [factor.detach().cpu().double().contiguous() for factor in model.factors]
        self._factors[0] = self._factors[0] * model.weights.detach().cpu().double()
        self._modelled = self._entries.model_values(self._factors)
        self._inflation = self._inflation_of_residuals()

    def _inflation_of_residuals(self) -> Tensor:
        """Divides by 1 − leverage, as the estimator HC3 of MacKinnon and White (1985) does."""
        entries = self._entries
        leverage = torch.zeros_like(entries.values)
        for mode in self._objective.free_modes:
            rows = entries.indices[mode]
            if self._objective.loss.name == "gaussian":
                own = _leverage_among_all_cells(entries, self._factors, mode)
            else:  # a row has `rank` unknowns, which are taken to be shared out evenly
                own = torch.full_like(
                    leverage, len(self._model.weights) / entries.slice_cells(mode)
                )
            if self._objective.unstored == "missing":
                own *= float(entries.slice_cells(mode)) / rows.bincount()[rows]
            leverage += own
        return 1 / (1 - leverage.clamp(max=_MOST_LEVERAGE))

    def draw(self, seed: int) -> Sample:
        with torch.random.fork_rng([]):  # torch draws from the gamma distribution in no other way
            torch.default_generator.manual_seed(seed)
            if self._objective.loss.name == "gaussian":
                return self._with_residuals_flipped()
            if self._objective.loss.name == "poisson":
                return self._with_counts_redrawn()
            return self._with_entries_reweighted()

    def _with_residuals_flipped(self) -> Sample:
        """This is the wild bootstrap, in which each cell keeps the size of its own noise."""
        entries = self._entries
        noise = _signs(entries.nnz) * (entries.values - self._modelled) * self._inflation
        if not self._has_zeros:
            return Sample(entries._replace(values=self._modelled + noise), self._weights)
        # The model's values would fill every cell, so here the noise is added to the data.
        zeros = self._noise_of_zeros()
        indices = torch.cat([entries.indices, zeros.indices], 1)
        sample = Coo(indices, torch.cat([entries.values + noise, zeros.values]), entries.shape)
        if not self._objective.has_entry_weights and self._objective.unstored_weight == 1:
            return Sample(sample, None)
        own = torch.ones_like(noise) if self._weights is None else self._weights
        of_zeros = own.new_full((zeros.nnz,), self._objective.unstored_weight)
        return Sample(sample, torch.cat([own, of_zeros]))

    def _noise_of_zeros(self) -> Coo:
        """A zero's residual is the model's value. Some zeros are drawn to stand for all of them.

        They are drawn where the components are large, and scaled so that on average each zero
        gets noise of the variance that its own residual has.
        """
        squares = [(f / (largest_magnitude(f) or 1.0)).square() for f in self._factors]
        sizes = torch.stack([square.sum(0) for square in squares]).prod(0)
        count = max(self._entries.nnz, _LEAST_ZEROS)
        cells = [self._entries.indices[:, :0]]
        for r, size in enumerate(sizes / as_divisor(sizes.sum())):
            draws = int(count * size + torch.rand((), device="cpu"))
            cells.append(torch.stack([_draw_rows(square[:, r], draws) for square in squares]))
        indices = torch.cat(cells, 1)
        drawn = Coo(indices, _signs(indices.shape[1]), self._entries.shape)
        expected_draws = count * drawn.model_values(squares) / sizes.sum()
        drawn.values.mul_(drawn.model_values(self._factors) / expected_draws.sqrt())
        drawn = coalesce(drawn)
        drawn = drawn.select(positions_outside(drawn, self._stored))
        return drawn.select(outside_the_gaps(drawn.indices, gap_flags(self._model)))

    def _with_counts_redrawn(self) -> Sample:
        """Draws each count from a gamma distribution, whose mean is the count itself.

        Its variance is the count's squared residual, so counts that vary more than Poisson's get
        more noise. The zeros cannot be redrawn, and the second term makes up for theirs on average.
        """
        counts = self._entries.values
        rates = self._modelled
        variances = ((counts - rates) * self._inflation).square() + counts * rates * (-rates).exp()
        redrawn = counts * _gamma_multiples(variances / as_divisor(counts.square()))
        return Sample(self._entries._replace(values=redrawn), self._weights)

    def _with_entries_reweighted(self) -> Sample:
        """This is the Bayesian bootstrap, which suits any loss."""
        variances = self._inflation.square()
        if self._has_zeros and self._objective.loss.name.startswith("bernoulli"):
            # The zeros keep their weights, so the ones make up for the variance of those.
            chances = self._objective.loss.mean(self._modelled)
            variances = variances / (1 - chances).clamp(min=_LEAST_CHANCE_OF_A_ZERO)
        multiples = _gamma_multiples(variances)
        return Sample(self._entries, multiples * (1 if self._weights is None else self._weights))

    def refit(self, seed: int, **options: Any) -> CPModel:
        """Fits the model's objective to a new sample. The `options` say from where, and how far."""
        objective = self._objective
        entries, weights = self.draw(seed)
        device = self._model.weights.device
        dtype = in_widest_dtype(self._model.weights).dtype
        x: Any = Coo(entries.indices.to(device), entries.values.to(device, dtype), entries.shape)
        if self._is_dense and objective.runs_als:
            x = x.values.new_zeros(x.shape).index_put_(tuple(x.indices), x.values)
        lists_missing = objective.unstored == "zero" and self._missing.numel()
        described = CpOptions(
            rank=len(self._model.weights),
            loss=objective.loss,
            unstored=objective.unstored,
            l2=None if objective.learns_prior else objective.l2,
            nonnegative=[m for m in objective.nonnegative_modes if m in objective.free_modes],
            fixed_modes=objective.fixed_modes,
            penalties={mode: list(own) for mode, own in objective.given.items()} or None,
            tied=objective.tied or None,
            unstored_weight=objective.unstored_weight,
            entry_weights=weights,
            missing=self._missing if lists_missing else None,
            labels=self._model.labels if self._model._gaps else None,
            seed=seed,
            progress=False,
            **options,
        )
        try:
            with warnings.catch_warnings(action="ignore"):  # the model's own fit has given them
                return fit(Converted(x), described)
        except Interrupted:  # its model is of a sample, and so of no use to the user
            raise KeyboardInterrupt from None


def matched_to(model: CPModel, other: CPModel) -> tuple[list[Tensor], Tensor]:
    """Returns the other's factors in the model's order and signs, and each pair's cosine."""
    ours, theirs = ([f.detach().cpu().double() for f in each.factors] for each in (model, other))
    partners, cosines = pair_off(ours, theirs)
    paired = [factor[:, partners] for factor in theirs]
    signs = (torch.where((a * b).sum(0) < 0, -1, 1) for a, b in zip(ours, paired, strict=True))
    aligned = [factor * sign for factor, sign in zip(paired, signs, strict=True)]
    return aligned, ours[0].new_tensor(cosines)


def _leverage_among_all_cells(entries: Coo, factors: list[Tensor], mode: int) -> Tensor:
    """Returns each entry's leverage in the least squares of its row, were all cells known."""
    others = [factor / as_divisor(factor.abs().amax(0)) for factor in without(factors, mode)]
    inverse = torch.linalg.pinv(gram_product(others), hermitian=True)
    parts = []
    for cells in entries.indices.split(PART_ENTRIES, 1):
        rows = zip(others, without(cells.unbind(), mode), strict=True)
        products = torch.stack([factor[index] for factor, index in rows]).prod(0)
        parts.append((products @ inverse * products).sum(1))
    return torch.cat(parts)


def _signs(count: int) -> Tensor:
    return 2 * torch.randint(2, (count,), dtype=torch.float64, device="cpu") - 1


def _draw_rows(sizes: Tensor, count: int) -> Tensor:
    """Draws rows with chances in proportion to their sizes. `multinomial` takes no long mode."""
    ends = sizes.cumsum(0)
    points = ends[-1] * torch.rand(count, dtype=torch.float64, device="cpu")
    return torch.searchsorted(ends, points, right=True).clamp_(max=len(sizes) - 1)


def _gamma_multiples(variances: Tensor) -> Tensor:
    """Draws positive numbers that have the mean 1 and these variances."""
    shapes = 1 / variances.clamp(1e-12, 1e12)
    return torch.distributions.Gamma(shapes, shapes, validate_args=False).sample()
