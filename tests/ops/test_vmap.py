"""`vmap` over any of the arguments is one call of a kernel, and equals a loop."""

import itertools

import pytest
import reference
import torch
from reference import assert_close, random_coo, random_factors
from torch import func

from torch_genten.ops import sparse

ops = torch.ops.genten
SHAPE, SIZE = (5, 6, 7), 4
# Each takes (indices, values, weights, *factors).
OURS_AND_PLAIN = {
    "mttkrp": [
        lambda i, v, w, *f, mttkrp=mttkrp: mttkrp(i, v, f, -2, w)
        for mttkrp in (ops.mttkrp, reference.mttkrp)
    ],
    "perm": [
        lambda i, v, w, *f: ops.mttkrp(i, v, f, 1, w, i[1].argsort()),
        lambda i, v, w, *f: reference.mttkrp(i, v, f, 1, w),
    ],
    "cp_values": [
        lambda i, v, w, *f, cp_values=cp_values: cp_values(i, f, w) * v
        for cp_values in (ops.cp_values, reference.cp_values)
    ],
}
every_operator = pytest.mark.parametrize("name", OURS_AND_PLAIN)


@pytest.fixture
def calls(monkeypatch):
    log = []
    for name in ("native_partials", "_permuted_mttkrp"):
        kernel = getattr(sparse, name)
        monkeypatch.setattr(sparse, name, lambda *a, kernel=kernel: log.append(1) or kernel(*a))
    return log


def member(nnz=9, shape=SHAPE, device="cpu"):
    *factors, weights = random_factors((*shape, 1), 3, device=device)
    return *random_coo(shape, nnz, device=device), weights[0], *factors


def batch(dims, **options):
    """Returns the arguments for `vmap`."""
    members = zip(*(member(**options) for _ in range(SIZE)), strict=True)
    return [
        tensors[0] if dim is None else torch.stack(tensors, dim)
        for tensors, dim in zip(members, dims, strict=True)
    ]


def looped(function, arguments, dims):
    def pick(k):
        return [a if d is None else a.select(d, k) for a, d in zip(arguments, dims, strict=True)]

    return torch.stack([function(*pick(k)) for k in range(SIZE)])


@every_operator
@pytest.mark.parametrize("nnz", [9, 40])
def test_every_choice_of_arguments(name, nnz, calls):
    ours, plain = OURS_AND_PLAIN[name]
    for varying in list(itertools.product([False, True], repeat=6))[1:]:
        dims = tuple(at % 2 if varies else None for at, varies in enumerate(varying))
        arguments = batch(dims, nnz=nnz)
        leaves = [argument.requires_grad_() for argument in arguments[1:]]
        calls.clear()
        outs = func.vmap(ours, dims)(*arguments), looped(plain, arguments, dims)
        assert len(calls) == 1
        assert_close(*outs)
        found, wanted = (
            torch.autograd.grad(out.sin().sum(), leaves, materialize_grads=True) for out in outs
        )
        for pair in zip(found, wanted, strict=True):
            assert_close(*pair)


SAMPLES = (1, 0, None, None, None, None)
MODELS = (None, None, 0, 0, 0, 0)
MODELS_WITH_SHARED_WEIGHTS = (None, None, None, 0, 0, 0)


def gradients_of(function, argnums):
    """Returns a function that gives the gradients of a loss, as one vector."""
    gradients = func.grad(lambda *arguments: function(*arguments).sin().sum(), argnums)
    return lambda *arguments: torch.cat([part.flatten() for part in gradients(*arguments)])


@every_operator
@pytest.mark.parametrize(
    ("dims", "argnums"),
    [(SAMPLES, (1, 2, 3, 5)), (MODELS, (2, 3, 4, 5)), (MODELS_WITH_SHARED_WEIGHTS, (1, 3, 4, 5))],
)
def test_gradients_for_each_member(name, dims, argnums, device):
    ours, plain = (gradients_of(function, argnums) for function in OURS_AND_PLAIN[name])
    arguments = batch(dims, device=device)
    assert_close(func.vmap(ours, dims)(*arguments), looped(plain, arguments, dims))


@every_operator
def test_an_ensembles_gradients_take_one_call_and_can_be_differentiated(name, calls):
    dims = MODELS_WITH_SHARED_WEIGHTS
    ours, plain = (gradients_of(function, (1, 3, 4, 5)) for function in OURS_AND_PLAIN[name])
    arguments = batch(dims)
    leaves = [argument.requires_grad_() for argument in arguments[1:]]
    with torch.no_grad():
        func.vmap(ours, dims)(*arguments)
    assert len(calls) == 2
    outs = func.vmap(ours, dims)(*arguments), looped(plain, arguments, dims)
    found, wanted = (
        torch.autograd.grad(out.sin().sum(), leaves, materialize_grads=True) for out in outs
    )
    for pair in zip(found, wanted, strict=True):
        assert_close(*pair)


@every_operator
@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
def test_third_derivatives_by_every_operand(name, outer, inner):
    indices, *operands = member(4, (2, 2, 2))
    found, wanted = (
        outer(inner(gradients_of(function, (1, 2, 3, 4, 5)), (1, 2, 3)), (2, 5))(indices, *operands)
        for function in OURS_AND_PLAIN[name]
    )
    torch.testing.assert_close(found, wanted)


@every_operator
def test_samples_within_models(name, calls):
    arguments = *batch(SAMPLES)[:2], *batch(MODELS)[2:]
    ours, plain = OURS_AND_PLAIN[name]
    found = func.vmap(func.vmap(ours, SAMPLES), MODELS)(*arguments)
    assert len(calls) == 1
    assert_close(found, looped(lambda *a: looped(plain, a, SAMPLES), arguments, MODELS))


@every_operator
@pytest.mark.parametrize("dims", [SAMPLES, MODELS])
def test_compiled(name, dims):
    torch._dynamo.reset()
    ours, plain = OURS_AND_PLAIN[name]
    arguments = batch(dims)
    compiled = torch.compile(func.vmap(ours, dims), backend="aot_eager", fullgraph=True)
    assert_close(compiled(*arguments), looped(plain, arguments, dims))


@every_operator
@pytest.mark.parametrize("index", [-1, 6, 2**63 - 1])
def test_a_bad_index_never_reads_another_members_rows(name, index):
    dims = (0,) * 6
    arguments = batch(dims)
    arguments[0][2, 1, 3] = index
    with pytest.raises(IndexError, match=rf"indices\[1, 3\] is {index}, .* which has length 6"):
        func.vmap(OURS_AND_PLAIN[name][0])(*arguments)


def test_other_errors_name_a_members_shapes():
    indices, values, weights, *factors = batch((0,) * 6)
    mttkrp = OURS_AND_PLAIN["mttkrp"][0]
    with pytest.raises(ValueError, match=r"values has 8 entries, but indices has shape \(3, 9\)"):
        func.vmap(mttkrp)(indices, values[:, :8], weights, *factors)
    with pytest.raises(ValueError, match=r"weights has shape \(1,\)"):
        func.vmap(mttkrp)(indices, values, weights[:, :1], *factors)
    perms = indices[:, 0].argsort()
    perms[1, 0] = 9
    with pytest.raises(ValueError, match="perm must hold each of 0 to 8 once"):
        func.vmap(lambda i, v, f, p: ops.mttkrp(i, v, f, 0, None, p))(
            indices, values, factors, perms
        )


@every_operator
def test_the_edges(name):
    ours, plain = OURS_AND_PLAIN[name]
    for options in ({"nnz": 0}, {"nnz": 0, "shape": (0, 0, 3)}, {"shape": (2,) * 64}):
        dims = (0,) * len(member(**options))
        arguments = batch(dims, **options)
        assert_close(func.vmap(ours)(*arguments), looped(plain, arguments, dims))
    nobody = [argument[:0] for argument in batch((0,) * 6)]
    assert func.vmap(ours)(*nobody).shape == (0, *ours(*member()).shape)


@every_operator
def test_autocast_promotes_first(name):
    ours, plain = OURS_AND_PLAIN[name]
    indices, *floating = batch(SAMPLES)
    arguments = (
        indices.int(),
        *(tensor.float() for tensor in floating[:-1]),
        floating[-1].bfloat16(),
    )
    with torch.autocast("cpu"):
        found = func.vmap(ours, SAMPLES)(*arguments)
    assert_close(found, looped(plain, arguments, SAMPLES))
