"""CP as a step of a scikit-learn pipeline. It is imported only when it is asked for."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .objective.losses import find_loss
from .results import CPModel
from .solvers.api import cp_complete, gcp
from .solvers.data import shape_of, take_array
from .solvers.fold_in.api import fold_in
from .solvers.options import LossName
from .support import checks
from .support.extras import require
from .support.interfaces import TensorLike
from .tensors import PreparedTensor
from .tensors.arrays import convert_array

require("sklearn", "torch_genten.sklearn")
from scipy.sparse import issparse  # noqa: E402
from sklearn.base import (  # noqa: E402 - `require` first says what to install
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["CPTransformer"]


class CPTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Describes each sample, which is a slice along the first axis, by `rank` scores.

    `fit` finds a CP model of the samples. `transform` fits each sample's scores with the other
    factors held fixed, so a sample gets the same scores whichever others come with it.

    Args:
        rank: the number of components, and so of the features that come out.
        seed: for the start. None draws from NumPy's generator, as in scikit-learn.
        loss: the name of one of `gcp`'s losses, such as `"poisson"` for counts. `"gaussian"` is
            least squares.
        nonnegative: whether the scores and the factors may have no negative entries.
        l2: the strength of a ridge on the factors. None is 0, unless the samples have NaN and the
            loss is least squares. It is then learned, as in `cp_complete`.
        sample_shape: the shape of one sample, if the samples come flattened as a matrix's rows.
        max_iter: the most iterations of the fit.
        tol: the fit stops once an iteration gains less than this share.

    Attributes:
        model_: the `CPModel` of the training samples.
        n_features_in_: the length of the second axis, as the samples were given.
        n_iter_: the number of iterations that the fit took.

    Example:
        >>> samples = torch.rand(20, 6, 5).numpy()
        >>> genten.sklearn.CPTransformer(3, seed=0).fit_transform(samples).shape
        (20, 3)
    """

    def __init__(
        self,
        rank: int = 2,
        seed: int | None = None,
        *,
        loss: LossName = "gaussian",
        nonnegative: bool = False,
        l2: float | None = None,
        sample_shape: Sequence[int] | None = None,
        max_iter: int = 200,
        tol: float = 1e-5,
    ) -> None:
        self.rank = rank
        self.seed = seed
        self.loss = loss
        self.nonnegative = nonnegative
        self.l2 = l2
        self.sample_shape = sample_shape
        self.max_iter = max_iter
        self.tol = tol

    def fit(self, X: TensorLike, y: object = None) -> Self:
        """Finds the components.

        Args:
            X: the samples, along the first axis of any array that `cp_als` takes, or the rows of a
                data frame. NaN marks an unknown cell of a dense array.
            y: is ignored.

        Returns:
            The transformer itself.

        Raises:
            ValueError: if a value is infinite or does not suit the loss, or an option is wrong.

        Example:
            >>> genten.sklearn.CPTransformer(1).fit(torch.ones(4, 3, 2)).model_.weights.shape
            torch.Size([1])
        """
        x = self._as_tensor(X, reset=True)
        seed = check_random_state(None).randint(2**31) if self.seed is None else self.seed
        options: dict[str, Any] = {"nonnegative": self.nonnegative, "seed": seed}
        options |= {"max_iter": self.max_iter, "tol": self.tol}
        has_gaps = isinstance(x, np.ma.MaskedArray)
        self.model_: CPModel
        if has_gaps and self.loss == "gaussian":
            self.model_ = cp_complete(x, self.rank, l2=self.l2, **options)
        else:
            self.model_ = gcp(x, self.rank, loss=self.loss, l2=self.l2 or 0.0, **options)
        self.n_iter_ = len(self.model_.history)
        return self

    def transform(self, X: TensorLike) -> np.ndarray:
        """Finds the scores of some samples.

        Args:
            X: samples as in `fit`, each of the same shape as those.

        Returns:
            An array of shape (samples, rank). A sample is about the sum of its scores times the
            components, which have unit norm.

        Raises:
            ValueError: if the samples have another shape than those that were fitted.

        Example:
            >>> transformer = genten.sklearn.CPTransformer(1).fit(torch.ones(4, 2, 2))
            >>> transformer.transform(torch.full((1, 2, 2), 3.0)).round().tolist()
            [[6.0]]
        """
        check_is_fitted(self)
        x = self._as_tensor(X, reset=False)
        return (fold_in(self.model_, x, 0) * self.model_.weights).cpu().numpy()

    def _as_tensor(self, X: Any, *, reset: bool) -> Any:
        """Checks what scikit-learn can check. Other arrays are left to the solvers."""
        if checks.is_dense(X):
            X = X.detach().cpu().to(checks.working_dtype(X.dtype)).numpy()
        if _is_sparse_tensor(X):
            if reset:
                self.n_features_in_ = shape_of(take_array(X).x)[1]
            return X
        if isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(np.float64), np.nan)
        X = validate_data(
            self, X, reset=reset, accept_sparse=["csr", "coo"], allow_nd=True,
            dtype=[np.float64, np.float32], ensure_all_finite="allow-nan",
            ensure_non_negative=find_loss(self.loss).nonnegative,
        )  # fmt: skip
        if self.sample_shape is not None:
            X = self._unflattened(X)
        return np.ma.masked_invalid(X) if isinstance(X, np.ndarray) and np.isnan(X).any() else X

    def _unflattened(self, X: Any) -> Any:
        shape = checks.check_shape(self.sample_shape, 1)
        if math.prod(shape) != math.prod(X.shape[1:]):
            raise ValueError(f"sample_shape is {shape}, but each sample has shape {X.shape[1:]}")
        if isinstance(X, np.ndarray):
            return X.reshape(len(X), *shape)
        entries = X.tocoo()
        indices = np.stack([entries.row, *np.unravel_index(entries.col, shape)])
        return indices, entries.data, (X.shape[0], *shape)

    @property
    def _n_features_out(self) -> int:
        return len(self.model_.weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = find_loss(self.loss).nonnegative
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_sparse_tensor(X: Any) -> bool:
    """Says whether this is one of the sparse arrays that scikit-learn does not know."""
    if isinstance(X, PreparedTensor):
        return True
    if isinstance(X, np.ndarray) or (issparse(X) and X.ndim == 2):
        return False
    converted = convert_array(X)
    return converted is not None and not checks.is_dense(converted.x)
