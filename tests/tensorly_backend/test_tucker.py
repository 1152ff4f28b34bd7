import pytest
import torch
from reference import random_sparse
from tensorly.decomposition import Tucker, partial_tucker, tucker

import torch_genten as genten

SHAPE = (9, 70, 8, 3)


pytestmark = pytest.mark.usefixtures("our_backend")


@pytest.fixture
def x():
    return random_sparse(SHAPE, 2000)


def assert_same(found, expected):
    torch.testing.assert_close(tuple(found), tuple(expected), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "options", [{}, {"init": "random", "random_state": 3}, {"n_iter_max": 0}, {"rank": 0.5}]
)
def test_tucker_equals_the_dense_result(x, options):
    options = {"rank": [3, 4, 2, 2], "return_errors": True} | options
    (found, errors), (expected, dense_errors) = (tucker(t, **options) for t in (x, x.to_dense()))
    assert_same(found, expected)
    assert_same(errors, dense_errors)


@pytest.mark.parametrize("modes", [[1], [0, 2], [1, 2], [0, 1, 2]])
def test_partial_tucker_equals_the_dense_result(x, modes, dtype):
    ranks = [3, 6, 7][: len(modes)]
    (core, factors), errors = partial_tucker(x.to(dtype), ranks, modes)
    (dense_core, dense_factors), dense_errors = partial_tucker(x.to_dense(), ranks, modes)
    assert core.dtype == dtype
    assert float(errors[-1]) == pytest.approx(float(dense_errors[-1]), abs=1e-5)
    found, expected = (core, factors), (dense_core, dense_factors)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0, check_dtype=False)


def test_fixed_factors_a_class_and_a_prepared_tensor(x):
    start = genten.tucker(x, 2, max_iter=1)
    found, expected = (
        tucker(t, [2] * 4, fixed_factors=[1], init=(start.core, list(start.factors)))
        for t in (x, x.to_dense())
    )
    assert_same(found, expected)
    assert_same(tucker(x, [2] * 4, fixed_factors=[1], init=list(start.factors)), expected)
    assert_same(Tucker([2] * 4).fit_transform(genten.prepare(x)), tucker(x.to_dense(), [2] * 4))


def test_a_mode_that_is_left_whole_is_never_unfolded():
    indices = torch.tensor([[0, 0, 7], [1, 5, 5], [3, 3, 99_999]])
    x = genten.prepare((indices, torch.tensor([3.0, 4, 1]), (10**6, 10**6, 10**5)))
    (core, _), errors = partial_tucker(x, [1, 1], [0, 1])
    assert core.shape == (1, 1, 10**5)
    assert (float(core[0, 0, 3]), float(errors[-1])) == pytest.approx((5, 26**-0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: tucker(x, [2] * 4, mask=torch.ones(SHAPE)), "tucker with a mask"),
        (lambda x: tucker(x.requires_grad_(), [2] * 4), "no gradient"),
        (lambda x: partial_tucker(x, [2, 2], [1, 1]), "each once"),
        (lambda x: partial_tucker(x, [2], [0, 1]), "rank has 1 entries"),
    ],
)
def test_refusals(x, call, message):
    with pytest.raises(ValueError, match=message):
        call(x)
