"""Each of TensorLy's decompositions is right on NumPy, masked and sparse input, or refuses it."""

import inspect

import numpy as np
import pytest
import tensorly as tl
import torch
from tensorly import decomposition
from tensorly.contrib import decomposition as contrib

RNG = np.random.default_rng(0)
# It is symmetric, non-negative and of rank 1, so every model can hold it.
X = np.einsum("i,j,k,l->ijkl", *[RNG.random(5) + 0.5] * 4)
KNOWN = RNG.random(X.shape) < 0.8


def rank_one(found):
    return found[0] * tl.tenalg.outer(found[1])


# The arguments after the tensor, its order, and what rebuilds it from the result.
CASES = {
    "parafac": ([1], 3, tl.cp_to_tensor),
    "non_negative_parafac": ([1], 3, tl.cp_to_tensor),
    "non_negative_parafac_hals": ([1], 3, tl.cp_to_tensor),
    "constrained_parafac": ([1], 3, tl.cp_to_tensor),
    "randomised_parafac": ([1, 20], 3, tl.cp_to_tensor),
    "tucker": ([[1, 1, 1]], 3, tl.tucker_to_tensor),
    "partial_tucker": ([[1, 1, 1]], 3, lambda found: tl.tucker_to_tensor(found[0])),
    "non_negative_tucker": ([[1, 1, 1]], 3, tl.tucker_to_tensor),
    "non_negative_tucker_hals": ([[1, 1, 1]], 3, tl.tucker_to_tensor),
    "robust_pca": ([], 3, lambda found: found[0]),
    "tensor_train": ([1], 3, tl.tt_to_tensor),
    "tensor_train_matrix": ([1], 4, tl.tt_matrix_to_tensor),
    "tensor_ring": ([1], 3, tl.tr_to_tensor),
    "tensor_ring_als": ([1], 3, tl.tr_to_tensor),
    "tensor_ring_als_sampled": ([1, 20], 3, tl.tr_to_tensor),
    # It would go on for 2,000 iterations.
    "parafac2": ([1, 20], 3, tl.parafac2_tensor.parafac2_to_tensor),
    "power_iteration": ([], 3, rank_one),
    "parafac_power_iteration": ([1], 3, tl.cp_to_tensor),
    "symmetric_power_iteration": ([], 3, lambda found: rank_one((found[0], [found[1]] * 3))),
    "symmetric_parafac_power_iteration": ([1], 3, lambda f: tl.cp_to_tensor((f[0], [f[1]] * 3))),
    "coupled_matrix_tensor_3d_factorization": ([X[0, 0], 1], 3, lambda f: tl.cp_to_tensor(f[0])),
    "tensor_train_cross": ([[1, 1, 1, 1]], 3, tl.tt_to_tensor),
    # Under any backend, it returns its result only as a trajectory.
    "tensor_train_OI": ([[1, 1, 1, 1], 1, True], 3, lambda found: found[1][-1]),
}


def test_none_is_left_out():
    members = vars(decomposition) | vars(contrib)
    functions = {name for name, member in members.items() if inspect.isfunction(member)}
    assert functions == {*CASES, "sample_khatri_rao"}


@pytest.mark.parametrize("form", ["numpy", "masked", "nan", "sparse"])
@pytest.mark.parametrize("name", CASES)
def test_it_is_right_or_refuses(our_backend, name, form):
    function = getattr(decomposition, name, None) or getattr(contrib, name)
    arguments, order, rebuild = CASES[name]
    truth, known = (X, KNOWN) if order == 4 else (X[0], KNOWN[0])
    takes_a_mask = "mask" in inspect.signature(function).parameters
    x, options = {
        "numpy": (truth, {}),
        "masked": (np.ma.array(np.where(known, truth, -999), mask=~known), {}),
        "nan": (np.where(known, truth, np.nan), {"mask": known}) if takes_a_mask else (truth, {}),
        "sparse": (torch.tensor(truth).to_sparse(), {}),
    }[form]
    takes_sparse = name in ("parafac", "tucker", "partial_tucker") or name.startswith(
        ("non_negative_parafac", "constrained")
    )
    if (form == "masked" and not takes_a_mask) or (form == "sparse" and not takes_sparse):
        with pytest.raises(ValueError, match=f"takes no mask|^{name} needs a dense tensor"):
            function(x, *arguments)
        return
    np.random.seed(0)
    found = tl.to_numpy(rebuild(function(x, *arguments, **options)))
    assert np.linalg.norm(found - truth) < 0.05 * np.linalg.norm(truth)
