"""The operators under the rest of torch: compile, export, autocast, half precision, torch.func."""

import io

import pytest
import reference
import torch
from reference import assert_close, random_coo, random_factors, sparse
from torch import func
from torch._dynamo.testing import CompileCounterWithBackend

import torch_genten as genten

ops = torch.ops.genten
SHAPE = (5, 6, 7)
ROUTES = ["coo", "cp_values", "prepared", "sparse", "dense"]


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch._dynamo.reset()


def pair_of(route, dtype=torch.float64, device="cpu"):
    """Our function of (factors, weights), and the reference's."""
    indices, values = random_coo(SHAPE, 40, dtype, device=device)
    if route == "cp_values":
        return (
            lambda f, w: ops.cp_values(indices, f, w),
            lambda f, w: reference.cp_values(indices, f, w),
        )
    x = sparse(indices, values, SHAPE)
    prepared, dense = genten.prepare(x), x.to_dense()
    ours = {
        "coo": lambda f, w: ops.mttkrp(indices, values, f, 1, w),
        "prepared": lambda f, w: prepared.mttkrp(f, 1, w),
        "sparse": lambda f, w: ops.mttkrp(x, f, 1, w),
        "dense": lambda f, w: ops.mttkrp(dense, f, 1, w),
    }[route]
    return ours, lambda f, w: reference.mttkrp(indices, values, f, 1, w)


def parameters(dtype=torch.float64, device="cpu"):
    *factors, weights = random_factors((*SHAPE, 1), 3, dtype, device)
    return [factor.requires_grad_() for factor in factors], weights[0].requires_grad_()


def assert_same_with_gradients(ours, plain, factors, weights, dtype=None):
    outs = ours(factors, weights), plain(factors, weights)
    assert_close(*outs, dtype)
    found, wanted = (
        torch.autograd.grad(out.square().sum(), [*factors, weights], materialize_grads=True)
        for out in outs
    )
    for pair in zip(found, wanted, strict=True):
        assert_close(*pair, dtype)
    return outs[0]


def test_opcheck():
    indices, values = random_coo(SHAPE, 40)
    factors, weights = parameters()
    values.requires_grad_()
    x = sparse(indices, values.detach(), SHAPE)
    for operator, arguments in [
        (ops.mttkrp.coo, (indices, values, factors, -1)),
        (ops.mttkrp.coo, (indices.int(), values, factors, 1, weights, indices[1].argsort())),
        (ops.cp_values.default, (indices, factors)),
        (ops.cp_values.default, (indices, factors, weights)),
        (ops.mttkrp.default, (x.to_dense().requires_grad_(), factors, 0, weights)),
    ]:
        assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}
    # The schema test compares arguments with `allclose`, which sparse tensors lack.
    tests = ("test_autograd_registration", "test_faketensor", "test_aot_dispatch_dynamic")
    for tensor in (x, x.coalesce()):
        report = torch.library.opcheck(ops.mttkrp.default, (tensor, factors, 0), test_utils=tests)
        assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize("route", ROUTES)
def test_compile(route):
    ours, plain = pair_of(route)
    compiled = torch.compile(ours, fullgraph=route != "sparse", backend="aot_eager")
    assert_same_with_gradients(compiled, plain, *parameters())


def test_inductor_does_not_recompile_for_a_new_nonzero_count(monkeypatch):
    # Inductor would first compile a trial program for each instruction set, and its own headers.
    monkeypatch.setattr("torch._inductor.config.cpp.vec_isa_ok", False)
    monkeypatch.setattr("torch._inductor.config.cpp_cache_precompile_headers", False)

    def step(indices, values, prepared, factors):
        matrices = ops.mttkrp(indices, values, factors, 0), prepared.mttkrp(factors, 0)
        return matrices[0].sin().sum() + matrices[1].sum() + ops.cp_values(indices, factors).sum()

    counter = CompileCounterWithBackend("inductor")
    compiled = torch.compile(step, fullgraph=True, backend=counter)
    factors, _ = parameters()
    for nnz in (11, 40, 900):
        indices, values = random_coo(SHAPE, nnz)
        torch._dynamo.mark_dynamic(indices, 1)
        torch._dynamo.mark_dynamic(values.requires_grad_(), 0)
        arguments = indices, values, genten.prepare((indices, values, SHAPE)), factors
        found, wanted = (
            torch.autograd.grad(f(*arguments), [values, *factors]) for f in (compiled, step)
        )
        for pair in zip(found, wanted, strict=True):
            assert_close(*pair)
    assert counter.frame_count == 1


@pytest.mark.parametrize("strict", [False, True])
def test_export_saves_and_loads_with_a_free_nonzero_count(strict):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.embedding = genten.nn.CPEmbedding(SHAPE, 3, dtype=torch.float64)

        def forward(self, indices, values):
            residual = values - self.embedding(indices)
            return ops.mttkrp(indices, residual, list(self.embedding.factors), 2)

    model, nnz, file = Model(), torch.export.Dim("nnz"), io.BytesIO()
    program = torch.export.export(
        model, random_coo(SHAPE, 20), dynamic_shapes=({1: nnz}, {0: nnz}), strict=strict
    )
    torch.export.save(program, file)
    arguments = random_coo(SHAPE, 33)
    assert_close(torch.export.load(file).module()(*arguments), model(*arguments))


def test_an_exported_prepared_tensor_works_while_it_lives():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.x = genten.prepare(reference.random_sparse(SHAPE, 30))

        def forward(self, factors):
            return self.x.mttkrp(factors, 0)

    model, factors, file = Model(), random_factors(SHAPE, 3), io.BytesIO()
    program = torch.export.export(model, (factors,))
    assert_close(program.module()(factors), model(factors))
    torch.export.save(program, file)
    with pytest.raises(RuntimeError, match="prepared tensor that no longer exists"):
        torch.ops._genten.prepared_mttkrp(model.x._handle ^ 1, factors, 0)


@pytest.mark.parametrize("route", ROUTES)
def test_inference_mode(route):
    with torch.inference_mode():
        ours, plain = pair_of(route)
        arguments = parameters()
        assert_close(ours(*arguments), plain(*arguments))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision(device, route, half):
    ours, plain = pair_of(route, half, device)
    factors, weights = parameters(half, device)
    out = ours(factors, weights)
    assert out.dtype == half
    assert_close(out, plain(factors, weights))
    found, wanted = (
        torch.autograd.grad(o.sum(), factors[0]) for o in (out, plain(factors, weights))
    )
    assert_close(found[0], wanted[0])


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_summed_in_float32(device, half):
    # In either half dtype, a running sum of ones stops growing at 2048 or before.
    indices = torch.zeros(2, 4096, dtype=torch.long, device=device)
    ones = torch.ones(1, 4096, dtype=half, device=device)
    for perm in (None, torch.arange(4096, device=device)):
        assert ops.mttkrp(indices, ones[0], [ones[:, :1]] * 2, 0, None, perm).item() == 4096
    assert ops.cp_values(indices[:, :1], [ones, ones]).item() == 4096


@pytest.mark.parametrize("route", ROUTES)
def test_autocast_promotes_mixed_dtypes(route):
    ours, plain = pair_of(route, torch.float32)
    factors, weights = parameters(torch.float32)
    factors[0] = factors[0].bfloat16()
    with pytest.raises(TypeError, match="dtype"):
        ours(factors, weights)
    under_autocast = torch.autocast("cpu", dtype=torch.bfloat16)(ours)
    out = assert_same_with_gradients(under_autocast, plain, factors, weights, torch.bfloat16)
    assert out.dtype == torch.float32
    assert_close(out, plain(factors, weights))


def test_autocast_leaves_cp_als_alone():
    x = torch.rand(SHAPE)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = genten.cp_als(x, 3, seed=0, max_iter=5)
    assert inside.fit == genten.cp_als(x, 3, seed=0, max_iter=5).fit


TRANSFORMS = {
    "grad": lambda f: func.grad(lambda a: f(a).sin().sum()),
    "jvp": lambda f: lambda a: func.jvp(f, (a,), (a.cos(),))[1],
    "vmap": lambda f: lambda a: func.vmap(f, in_dims=2)(torch.stack([a, a.cos(), a * a], dim=2)),
    "vmap of grad": lambda f: lambda a: func.vmap(TRANSFORMS["grad"](f))(torch.stack([a, a * a])),
    "jacrev": func.jacrev,
    "jacfwd": func.jacfwd,
    "hessian": lambda f: func.hessian(lambda a: f(a).sin().sum()),
    "jvp of jvp": lambda f: TRANSFORMS["jvp"](TRANSFORMS["jvp"](f)),
    "jacfwd of jacfwd": lambda f: func.jacfwd(func.jacfwd(f)),
    "grad of jvp": lambda f: TRANSFORMS["grad"](TRANSFORMS["jvp"](f)),
    "compiled grad": lambda f: torch.compile(TRANSFORMS["grad"](f), backend="aot_eager"),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_torch_func(route, transform):
    middle = torch.randn(6, 2, dtype=torch.float64)

    def of_one_matrix(function):
        return lambda a: function([a[:5], middle, a[5:12]], a[12])

    point = torch.randn(13, 2, dtype=torch.float64)
    found, wanted = (TRANSFORMS[transform](of_one_matrix(f))(point) for f in pair_of(route))
    assert wanted.abs().max() > 0
    assert_close(found, wanted)


def test_torch_func_over_values_and_indices():
    indices, values = random_coo(SHAPE, 40)
    factors = random_factors(SHAPE, 3)
    found, wanted = (
        func.jacfwd(lambda v, f=f: f(indices, v, factors, 0))(values)
        for f in (ops.mttkrp, reference.mttkrp)
    )
    assert_close(found, wanted)
    batches = indices.view(3, 4, 10)
    found = func.vmap(lambda i: ops.cp_values(i, factors), in_dims=1)(batches)
    assert_close(found, reference.cp_values(indices, factors).view(4, 10))


def through_sparse_values(transform):
    """Returns our result as a function that may raise, and the reference's."""
    indices, values = random_coo(SHAPE, 40)
    factors, apply = random_factors(SHAPE, 3), TRANSFORMS[transform]
    wanted = apply(lambda v: reference.mttkrp(indices, v[0], factors, 0))(values[None])
    ours = apply(lambda v: ops.mttkrp(sparse(indices, v[0], SHAPE), factors, 0))
    return lambda: ours(values[None]), wanted


def test_torch_func_grad_through_a_sparse_tensors_values():
    ours, wanted = through_sparse_values("grad")
    assert_close(ours(), wanted)


@pytest.mark.parametrize(
    ("transform", "message"),
    [("jvp", "forward AD with _sparse_coo_tensor"), ("vmap", "from the 'SparseCPU' backend")],
)
def test_torch_refuses_the_other_transforms_there_and_gives_no_zeros(transform, message):
    ours, _ = through_sparse_values(transform)
    with pytest.raises(RuntimeError, match=message):
        ours()


@pytest.mark.parametrize("transform", ["grad", "jvp", "vmap"])
def test_the_coo_overload_takes_every_transform_of_the_values(transform):
    indices, values = random_coo(SHAPE, 40)
    factors = random_factors(SHAPE, 3)
    found, wanted = (
        TRANSFORMS[transform](lambda v, f=f: f(indices, v[0], factors, 0))(values[None])
        for f in (ops.mttkrp, reference.mttkrp)
    )
    assert_close(found, wanted)
