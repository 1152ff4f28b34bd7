import gc
import os
import subprocess
import sys

import numpy as np
import pytest
import sparse as pydata
import tensorly as tl
import torch
import warm
from reference import assert_close, full, random_factors, random_sparse, real_data, sparse
from tensorly import decomposition
from tensorly.decomposition import (
    constrained_parafac,
    non_negative_parafac,
    non_negative_parafac_hals,
    parafac,
)
from tensorly.tenalg import unfolding_dot_khatri_rao

import torch_genten as genten
from torch_genten.tensors.sparse import SparseTensor

pytestmark = pytest.mark.usefixtures("our_backend")


@pytest.fixture
def x():
    """Uncoalesced, with lone nonzeros and longer fibers, and a mode shorter than the rank."""
    return (lambda x: sparse(x._indices(), x._values().abs(), x.shape))(
        random_sparse((90, 3, 8, 7), 2500)
    )


def on_pytorch(function, x, *arguments, **options):
    with tl.backend_context("pytorch"):
        return function(x.to_dense(), *arguments, **options)


CASES = [
    (parafac, {}),
    (parafac, {"linesearch": True}),
    (parafac, {"normalize_factors": True}),
    (parafac, {"orthogonalise": 3}),
    (parafac, {"l2_reg": 0.1}),
    (parafac, {"fixed_modes": [0]}),
    (non_negative_parafac, {}),
    (non_negative_parafac, {"normalize_factors": True, "fixed_modes": [1]}),
    (non_negative_parafac_hals, {}),
    (non_negative_parafac_hals, {"nn_modes": {0, 3}, "normalize_factors": True}),
    (constrained_parafac, {"non_negative": True}),
    (constrained_parafac, {"l1_reg": 0.01, "fixed_modes": [2]}),
]


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize(("function", "options"), CASES)
def test_sparse_equals_dense(x, function, options, init):
    options = options | {"init": init, "random_state": 1, "n_iter_max": 12, "return_errors": True}
    expected, expected_errors = on_pytorch(function, x, 4, **options)
    # TensorLy's own ADMM moves by up to 7e-7 if the last bits of the input change.
    atol = 1e-5 if function is constrained_parafac else 1e-7
    for tensor in (x, x.to_dense()):
        model, errors = function(tensor, 4, **options)
        torch.testing.assert_close(errors, expected_errors, rtol=1e-9, atol=0)
        torch.testing.assert_close(tuple(model), tuple(expected), rtol=1e-6, atol=atol)


@pytest.mark.parametrize("name", ["CP", "CP_NN", "CP_NN_HALS", "ConstrainedCP"])
def test_classes(x, name):
    options = {"non_negative": True} if name == "ConstrainedCP" else {}
    fit = getattr(decomposition, name, None) or getattr(decomposition._nn_cp, name)
    fit = fit(3, n_iter_max=4, random_state=0, **options).fit_transform
    torch.testing.assert_close(full(*fit(x)), full(*on_pytorch(fit, x)))


def test_callback(x):
    ours, theirs = [], []
    parafac(x, 3, n_iter_max=3, callback=lambda _, error: ours.append(error))
    on_pytorch(parafac, x, 3, n_iter_max=3, callback=lambda _, error: theirs.append(error))
    assert len(ours) == 4
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("shape", [(300, 400, 500), (100, 90, 80, 70, 60)])
@pytest.mark.parametrize("function", [parafac, non_negative_parafac_hals])
def test_very_sparse_tensors_run_from_the_svd_start(dtype, shape, function):
    x = random_sparse(shape, 500, dtype).coalesce().abs()
    model, errors = function(x, 6, n_iter_max=10, random_state=0, return_errors=True)
    assert errors[-1] < 1
    assert all(factor.isfinite().all() for factor in model.factors)
    if len(shape) == 3:
        rows, columns = (
            x.indices()[0],
            (x.indices()[1] * 500 + x.indices()[2]).unique(return_inverse=True)[1],
        )
        values = torch.linalg.svdvals(
            sparse(torch.stack([rows, columns]), x.values(), (300, 500)).to_dense()
        )
        torch.testing.assert_close(parafac(x, 6, n_iter_max=0).factors[0].norm(dim=0), values[:6])


def test_codex_m():
    assert (
        parafac(genten.load(real_data("codex-m.tns.gz")), 16, n_iter_max=10, return_errors=True)[1][
            -1
        ]
        < 0.87
    )


@pytest.mark.parametrize("tenalg", ["core", "einsum"])
def test_nothing_is_stale_or_kept(x, tenalg):
    cp = torch.rand(2).double(), random_factors(x.shape, 2)
    with tl.tenalg.backend_context(tenalg):
        for _ in range(2):
            assert_close(
                unfolding_dot_khatri_rao(x, cp, 2), on_pytorch(unfolding_dot_khatri_rao, x, cp, 2)
            )
            options = {"init": cp, "n_iter_max": 1}
            assert_close(
                full(*parafac(x, 2, **options)), full(*on_pytorch(parafac, x, 2, **options))
            )
            x._values().numpy()[::2] *= 3
    gc.collect()
    assert not any(type(o) is SparseTensor and o.shape == x.shape for o in gc.get_objects())


def test_gradients_reach_a_sparse_tensors_values(x):
    x, cp = x.coalesce().requires_grad_(), (None, random_factors(x.shape, 2))
    dense = x.detach().to_dense().requires_grad_()
    for tensor in (x, dense):
        parafac(tensor, 2, init=cp, n_iter_max=2).factors[0].sum().backward()
    assert_close(x.grad.coalesce().values(), dense.grad[tuple(x.indices())])


def test_basic_functions(x):
    assert (tl.shape(x), tl.ndim(x), tl.context(x)["dtype"]) == (x.shape, 4, torch.float64)
    for order in (1, 2, 3, "inf"):
        assert_close(tl.norm(x, order), on_pytorch(tl.norm, x, order))
    single = tl.tensor(x, dtype=np.float32)
    assert (single.is_sparse, single.dtype) == (True, torch.float32)
    array = pydata.random((4, 5, 6), density=0.2, random_state=0)
    assert tl.tensor(array, dtype=tl.float64).to_dense().tolist() == array.todense().tolist()
    assert tl.zeros((2,), dtype=np.dtype("float64")).dtype == torch.float64


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda x: parafac(x, 2, sparsity=0.1), "sparsity"),
        (lambda x: decomposition.non_negative_tucker(x, 2), "non_negative_tucker"),
        (lambda x: decomposition.tensor_train(x, 2), "tensor_train"),
        (lambda x: decomposition.tensor_ring(x, 1), "tensor_ring"),
        (lambda x: decomposition.robust_pca(x), "robust_pca"),
        (lambda x: decomposition.randomised_parafac(x, 2, 10), "randomised_parafac"),
        (lambda x: decomposition.parafac_power_iteration(x, 2), "parafac_power_iteration"),
        (lambda x: tl.unfold(x, 0), "unfold"),
        (tl.to_numpy, "tensorly.to_numpy"),
    ],
)
def test_what_is_dense_by_nature_is_refused(x, call, name):
    with pytest.raises(ValueError, match=f"^{name}.* needs a dense tensor.*to_dense"):
        call(x)


def test_models_pass_both_ways(x):
    ours = genten.cp_als(x, 3, max_iter=3)
    assert_close(tl.cp_to_tensor(ours), full(*ours))
    assert_close(tl.cp_norm(ours), full(*ours).norm())
    assert_close(full(*tl.cp_normalize(ours)), full(*ours))
    theirs, errors = parafac(x, 3, init=ours, n_iter_max=2, return_errors=True)
    assert ours.fit <= 1 - errors[-1] <= genten.cp_als(x, 3, init=theirs, max_iter=1).fit


def python(code, *flags, **variables):
    command = [sys.executable, *flags, "-c", code]
    return subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, cwd="/"
    )


RUN = "; import torch; print(tl.get_backend(), parafac(torch.eye(3).to_sparse(), 1).rank)"


@pytest.mark.parametrize(
    ("code", "variables"),
    [
        ("tl.set_backend('torch_genten')", {}),
        ("assert str(tl.float64) == 'torch.float64'", {"TENSORLY_BACKEND": "torch_genten"}),
    ],
)
def test_selection_needs_no_other_import(code, variables):
    run = python(
        f"import tensorly as tl; from tensorly.decomposition import parafac; {code}{RUN}",
        **variables,
    )
    assert run.stdout == "torch_genten 1\n", run.stderr


def test_importing_us_suffices_without_the_hook():
    forget = "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'Hook' not in repr(f)]\n"
    code = "import tensorly as tl, torch_genten; from tensorly.decomposition import parafac"
    run = warm.run("-c", f"{forget}{code}; tl.set_backend('torch_genten'){RUN}", cwd="/")
    assert run.stdout == "torch_genten 1\n", run.stderr


def test_the_hook_is_light_and_other_backends_are_untouched(x):
    code = "import sys; print('tensorly' in sys.modules); "
    code += "import tensorly; print('torch' in sys.modules)"
    assert python(code).stdout == "False\nFalse\n"
    with (
        tl.backend_context("pytorch"),
        pytest.raises(RuntimeError, match="not implemented for sparse"),
    ):
        parafac(x, 2)


def test_a_tensorly_that_differs_is_named():
    code = (
        "import tensorly as tl; del tl.decomposition._cp.error_calc; tl.set_backend('torch_genten')"
    )
    error = warm.run("-c", code, cwd="/").stderr
    assert "error_calc is missing or has changed; pip install tensorly==" in error
