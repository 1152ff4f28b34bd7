import gc
import warnings
import weakref

import pytest
import reference
import torch
from reference import ALGORITHMS, assert_close, random_coo, random_factors, sparse
from torch.autograd import gradcheck, gradgradcheck
from torch.utils._python_dispatch import TorchDispatchMode

import torch_genten as genten

ops = torch.ops.genten
SHAPE = (3, 4, 2)


def leaves(device="cpu", shape=SHAPE, nnz=14, rank=2):
    indices, values = random_coo(shape, nnz, device=device)
    tensors = values, torch.randn(rank).to(values), *random_factors(shape, rank, device=device)
    return indices, [tensor.requires_grad_() for tensor in tensors]


def function_of(route, indices, fixed_values):
    if route in ALGORITHMS:
        prepared = genten.prepare((indices, fixed_values.detach(), SHAPE), algorithm=route)
        return lambda _, w, *f: prepared.mttkrp(f, -2, w)
    return {
        "coo": lambda v, w, *f: ops.mttkrp(indices, v, f, -2, w),
        "unweighted": lambda v, _, *f: ops.mttkrp(indices, v, f, 0),
        "perm": lambda v, w, *f: ops.mttkrp(indices, v, f, 1, w, indices[1].argsort()),
        "sparse": lambda v, w, *f: ops.mttkrp(sparse(indices, v, SHAPE), f, 1, w),
        "coalesced": lambda v, w, *f: ops.mttkrp(sparse(indices, v, SHAPE).coalesce(), f, 1, w),
        "dense": lambda v, w, *f: ops.mttkrp(
            v.new_zeros(SHAPE).index_put(tuple(indices), v, accumulate=True), f, 1, w
        ),
        "cp_values": lambda _, w, *f: ops.cp_values(indices, f, w),
    }[route]


@pytest.mark.parametrize(
    "route", ["coo", "unweighted", "perm", "sparse", "coalesced", "dense", "cp_values", *ALGORITHMS]
)
def test_gradcheck_and_gradgradcheck(route):
    indices, inputs = leaves()
    function = function_of(route, indices, inputs[0])
    # torch has no forward mode through its sparse tensors.
    forward = route not in ("sparse", "coalesced")
    assert gradcheck(function, inputs, check_forward_ad=forward)
    assert gradgradcheck(function, inputs, check_fwd_over_rev=forward)


@pytest.mark.parametrize("route", ["coo", "perm", "sparse", "cp_values", "packed"])
def test_three_orders_of_derivatives_match_plain_torch(device, route):
    indices, inputs = leaves(device)
    values, weights, *factors = inputs
    if route == "cp_values":
        expected = reference.cp_values(indices, factors, weights)
    else:
        values = values.detach() if route == "packed" else values
        expected = reference.mttkrp(indices, values, factors, 1, weights)
    losses = [out.sin().sum() for out in (function_of(route, indices, values)(*inputs), expected)]
    for _ in range(3):
        found, wanted = (
            torch.autograd.grad(loss, inputs, create_graph=True, materialize_grads=True)
            for loss in losses
        )
        for pair in zip(found, wanted, strict=True):
            assert_close(*pair)
        # torch's sparse constructor gives its values a gradient that has no graph of its own.
        first = int(route == "sparse")
        losses = [sum(g.sin().sum() for g in gradients[first:]) for gradients in (found, wanted)]


@pytest.mark.parametrize("coalesced", [False, True])
def test_a_sparse_leaf_gets_a_sparse_gradient(coalesced):
    x, factors = reference.random_sparse(SHAPE, 14), random_factors(SHAPE, 2)
    x = (x.coalesce() if coalesced else x).requires_grad_()
    ops.mttkrp(x, factors, 0).backward(factors[0])
    gradient = x.grad.coalesce()
    assert torch.equal(gradient.indices(), x.detach().coalesce().indices())
    assert_close(gradient.values(), reference.cp_values(gradient.indices(), factors))


def test_the_gradient_of_a_sparse_leaf_can_be_differentiated():
    x, factors = reference.random_sparse(SHAPE, 14).coalesce(), random_factors(SHAPE, 2)
    indices, values = x.indices(), x.values().clone().requires_grad_()
    factors[1].requires_grad_()
    out = ops.mttkrp(x.requires_grad_(), factors, 0)
    found = torch.autograd.grad(out.sin().sum(), x, create_graph=True)[0].coalesce().values()
    out = reference.mttkrp(indices, values, factors, 0)
    wanted = torch.autograd.grad(out.sin().sum(), values, create_graph=True)[0]
    assert_close(*(torch.autograd.grad(g.sin().sum(), factors[1])[0] for g in (found, wanted)))


def test_coalescing_for_a_gradient_hides_no_bad_index():
    # Flattened, (0, 4, 0) would be the same cell as (1, 0, 0).
    x = sparse([[1, 0], [0, 4], [0, 0]], torch.ones(2).double(), SHAPE).requires_grad_()
    with pytest.raises(IndexError, match=r"indices\[1, 1\] is 4"):
        ops.mttkrp(x, random_factors(SHAPE, 2), 0)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.kernels, self.largest = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if "genten" in func.namespace:
            self.kernels.append(func.overloadpacket.__name__)
        self.largest = max(self.largest, result.numel() if torch.is_tensor(result) else 0)
        return result


@pytest.mark.parametrize(
    ("route", "wanted", "kernels"),
    [
        ("coo", [0], ["cp_values"]),
        ("coo", [1], ["mttkrp"]),
        ("coo", [3], []),
        ("coo", [1, 2], ["mttkrp"]),
        ("coo", [0, 1, 2, 3, 4], ["cp_values", "mttkrp", "mttkrp"]),
        ("cp_values", [1], ["mttkrp"]),
        ("cp_values", [1, 3, 4], ["mttkrp", "mttkrp"]),
        ("packed", [1, 2, 4], ["prepared_mttkrp", "prepared_mttkrp"]),
    ],
)
def test_backward_runs_only_the_kernels_asked_for(route, wanted, kernels):
    indices, inputs = leaves(nnz=500, rank=20)
    inputs = [tensor.detach().requires_grad_(at in wanted) for at, tensor in enumerate(inputs)]
    function, saved = function_of(route, indices, inputs[0]), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        loss = function(*inputs).sum()
    with Recorder() as recorder:
        loss.backward()
    assert recorder.kernels == kernels
    assert max(recorder.largest, *(tensor.numel() for tensor in saved)) <= indices.numel()
    assert [at for at, tensor in enumerate(inputs) if tensor.grad is not None] == wanted


def test_a_graph_keeps_its_prepared_tensor_alive_and_no_longer():
    indices, (values, _, *factors) = leaves()
    with torch.inference_mode():
        prepared = genten.prepare((indices, values, SHAPE))
    out, layout = prepared.mttkrp(factors, 0), weakref.ref(prepared._tensor)
    del prepared
    gc.collect()
    (found,) = torch.autograd.grad(out.sum(), factors[1])
    expected = reference.mttkrp(indices, values, [torch.ones(3, 2), *factors[1:]], 1)
    assert_close(found, expected)
    del out
    assert layout() is None


@pytest.mark.parametrize("form", ["entries", "sparse", "dense"])
def test_prepare_warns_when_it_drops_a_gradient_and_only_then(form):
    indices, (values, *_) = leaves()

    def tensor_of(values):
        x = sparse(indices, values, SHAPE)
        return {"entries": (indices, values, SHAPE), "sparse": x, "dense": x.to_dense()}[form]

    x = tensor_of(values)
    with pytest.warns(UserWarning, match="require a gradient, but a prepared tensor") as seen:
        prepared = genten.prepare(x)
    assert [warning.filename for warning in seen] == [__file__]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*require a gradient")
        genten.prepare(prepared)
        genten.prepare(tensor_of(values.detach()))
        genten.cp_als(x, 1, max_iter=2)
        with torch.no_grad():
            genten.prepare(x)
