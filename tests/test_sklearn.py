"""`CPTransformer` under scikit-learn's own checks, and in a pipeline."""

import numpy as np
import pytest
import scipy.sparse
import torch
import warm
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_genten.sklearn import CPTransformer

pytestmark = pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")


@parametrize_with_checks([CPTransformer(2, seed=0), CPTransformer(1, seed=0, loss="poisson")])
@pytest.mark.usefixtures("short_searches")
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.fixture
def samples():
    """The class decides the score of the weaker of two patterns."""
    random = np.random.default_rng(0)
    classes = np.arange(60) % 2
    scores = np.stack([20 + 5 * random.normal(size=60), 3.0 * classes], 1)
    x = np.einsum("ir,jr,kr->ijk", scores, random.normal(size=(8, 2)), random.normal(size=(7, 2)))
    return x + random.normal(size=x.shape), classes


def test_a_search_finds_the_rank_that_classifies(samples):
    pipeline = make_pipeline(CPTransformer(seed=0), LogisticRegression())
    search = GridSearchCV(pipeline, {"cptransformer__rank": [1, 2]}, cv=3).fit(*samples)
    assert search.best_params_ == {"cptransformer__rank": 2}
    assert search.best_score_ > 0.95


def test_scores_are_least_squares_in_every_form_of_the_samples(samples):
    x, _ = samples
    transformer = CPTransformer(2, seed=0).fit(x[:40])
    components = np.einsum("jr,kr->jkr", *transformer.model_.numpy()[1][1:]).reshape(-1, 2)
    flat = x.reshape(60, -1)
    expected = np.linalg.lstsq(components, flat[40:].T)[0].T
    for form in (np.array, torch.tensor, lambda x: torch.tensor(x).to_sparse()):
        np.testing.assert_allclose(transformer.transform(form(x[40:])), expected, atol=1e-6)
    for form in (np.array, scipy.sparse.csr_array):
        of_rows = CPTransformer(2, seed=0, sample_shape=(8, 7)).fit(form(flat[:40]))
        np.testing.assert_allclose(of_rows.transform(form(flat[40:])), expected, atol=0.1)

    x[40:, :3] = np.nan
    expected = np.linalg.lstsq(components[21:], flat[40:, 21:].T)[0].T
    np.testing.assert_allclose(transformer.transform(x[40:]), expected, atol=1e-6)
    assert np.isfinite(CPTransformer(2, seed=0).fit_transform(x)).all()


def test_scikit_learn_is_imported_only_when_asked_for():
    code = """
import sys, torch_genten
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None
torch_genten.sklearn
"""
    error = warm.run("-c", code).stderr
    assert error.endswith("pip install scikit-learn\n")
