"""A forward or backward pass on a CPU is one native call, in eager and in compiled code."""

import itertools

import pytest
import reference
import torch
from reference import assert_close, random_coo, random_factors
from torch._dynamo.backends.common import aot_autograd
from torch.autograd import forward_ad
from torch.testing._internal.two_tensor import TwoTensor

from torch_genten.kernels import extension

ops = torch.ops.genten
SHAPE = (5, 6, 7)
OURS_AND_PLAIN = {
    "mttkrp": [
        lambda i, w, v, *f, mttkrp=mttkrp: mttkrp(i, v, f, -2, w)
        for mttkrp in (ops.mttkrp, reference.mttkrp)
    ],
    "cp_values": [
        lambda i, w, v, *f, cp_values=cp_values: cp_values(i, f, w) * v
        for cp_values in (ops.cp_values, reference.cp_values)
    ],
}
both_operators = pytest.mark.parametrize("name", OURS_AND_PLAIN)


@pytest.fixture
def answered(monkeypatch):
    """Lists, for each native call, whether it gave results."""
    log, native = [], extension.module.partials

    def logged(*arguments):
        results = native(*arguments)
        log.append(results is not None)
        return results

    monkeypatch.setattr(extension.module, "partials", logged)
    return log


def operands(shape=SHAPE, nnz=40, rank=3, dtype=torch.float64):
    """Returns the indices, and the leaves: weights, values and factors."""
    indices, values = random_coo(shape, nnz, dtype)
    leaves = torch.randn(rank, dtype=dtype), values, *random_factors(shape, rank, dtype)
    return indices, [leaf.requires_grad_() for leaf in leaves]


def assert_agree(ours, plain, indices, leaves):
    outs = ours(indices, *leaves), plain(indices, *leaves)
    assert_close(*outs)
    wanted, slope = [leaf for leaf in leaves if leaf.requires_grad], torch.randn_like(outs[0])
    found, expected = (
        torch.autograd.grad(out, wanted, slope, materialize_grads=True) for out in outs
    )
    for pair in zip(found, expected, strict=True):
        assert_close(*pair)


@both_operators
def test_every_set_of_gradients_takes_one_call(name, answered, dtype):
    indices, leaves = operands(dtype=dtype)
    for needed in itertools.product([False, True], repeat=len(leaves)):
        # Alone, these two need no kernel in one operator or the other.
        if not (needed[0] or needed[2] or needed[4]):
            continue
        answered.clear()
        chosen = [leaf.detach().requires_grad_(n) for leaf, n in zip(leaves, needed, strict=True)]
        assert_agree(*OURS_AND_PLAIN[name], indices, chosen)
        assert answered == [True, True]


@both_operators
@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize(
    ("shape", "nnz", "rank"),
    [
        ((30, 400, 20, 9), 3000, 19),  # each thread takes whole passes
        ((30, 40, 20), 30_000, 35),  # the threads share each pass
        ((9000, 40, 7000), 50, 33),  # the results are mostly zeros
        ((3, 4), 0, 2),
        ((3, 0), 0, 2),
        ((3, 4), 5, 0),
        ((2,) * 64, 9, 1),
    ],
)
def test_every_way_of_sharing_the_work(name, threads, shape, nnz, rank, answered):
    torch.set_num_threads(threads)
    assert_agree(*OURS_AND_PLAIN[name], *operands(shape, nnz, rank))
    assert answered == [True, True]


@both_operators
def test_any_strides(name, answered):
    indices, leaves = operands()
    spread = [torch.stack([leaf.detach()] * 2, -1)[..., 1].requires_grad_() for leaf in leaves]
    assert_agree(*OURS_AND_PLAIN[name], indices.int().T.contiguous().T, spread)
    assert answered == [True, True]


@both_operators
def test_a_negated_view_keeps_its_sign(name):
    indices, leaves = operands()
    outs = [function(indices, *leaves) for function in OURS_AND_PLAIN[name]]
    slope = torch._neg_view(torch.randn_like(outs[0]))
    assert_close(*(torch.autograd.grad(out, leaves[2], slope)[0] for out in outs))
    leaves[2] = torch._neg_view(leaves[2])
    assert_agree(*OURS_AND_PLAIN[name], indices, leaves)


@both_operators
def test_forward_mode_follows_a_backward_pass_that_makes_no_graph(name):
    indices, (weights, values, first, *others) = operands()
    direction, results = torch.randn_like(first), []
    for function in OURS_AND_PLAIN[name]:
        with forward_ad.dual_level():
            out = function(
                indices, weights, values, forward_ad.make_dual(first, direction), *others
            )
            (slope,) = torch.autograd.grad(out, others[1], torch.ones_like(out))
            results.append(forward_ad.unpack_dual(slope).tangent)
    assert_close(*results)


def test_an_index_that_goes_bad_between_the_passes():
    indices, (_, _, *factors) = operands()
    out = ops.cp_values(indices, factors)
    indices.numpy()[1, 3] = 6
    with pytest.raises(IndexError, match=r"indices\[1, 3\] is 6"):
        out.sum().backward()


def test_a_result_that_cannot_fit():
    factors = [torch.ones(1, 8).expand(2**50, 8), torch.ones(1, 8)]
    with pytest.raises(MemoryError, match="needs at least"):
        ops.mttkrp(torch.zeros(2, 1, dtype=torch.long), torch.ones(1), factors, 0)


def compiled_with_log(function):
    """Returns the compiled function, and a list that gets our operators in each of its graphs."""
    torch._dynamo.reset()
    graphs = []

    def keep(module, _):
        graphs.append([str(n.target) for n in module.graph.nodes if "genten" in str(n.target)])
        return module

    return torch.compile(function, backend=aot_autograd(fw_compiler=keep), fullgraph=True), graphs


@both_operators
@pytest.mark.filterwarnings("ignore:.*does not take boxed arguments")
def test_compiled_code_has_one_call_each_way_and_names_a_bad_index(name, device):
    ours, plain = OURS_AND_PLAIN[name]
    if device != "cpu":
        pytest.skip("only a CPU has the one call")
    compiled, graphs = compiled_with_log(ours)
    indices, leaves = operands()
    assert_agree(compiled, plain, indices, leaves)
    assert graphs == [["_genten.partials.default"]] * 2
    for index in (-1, 6):
        indices[1, 3] = index
        with pytest.raises(IndexError, match=rf"indices\[1, 3\] is {index}, out of range"):
            compiled(indices, *leaves)


@pytest.mark.filterwarnings("ignore:.*does not take boxed arguments")
def test_a_compiled_subclass_gets_the_public_operator():
    indices, (_, _, first, *others) = operands()
    compiled, graphs = compiled_with_log(lambda first: ops.cp_values(indices, [first, *others]))
    with torch.no_grad():
        compiled(TwoTensor(first.clone(), first.clone()))
    assert graphs == [["genten.cp_values.default"] * 2]


def test_an_exported_program_keeps_the_public_operators():
    class Model(torch.nn.Module):
        def forward(self, indices, factors):
            return ops.mttkrp(indices, ops.cp_values(indices, factors), factors, 0)

    indices, (_, _, *factors) = operands()
    program = torch.export.export(Model(), (indices, factors)).run_decompositions()
    found = [str(node.target) for node in program.graph.nodes if "genten" in str(node.target)]
    assert found == ["genten.cp_values.default", "genten.mttkrp.coo"]


def test_the_private_operator_passes_opcheck():
    indices, leaves = operands()
    weights, values, *factors = (leaf.detach() for leaf in leaves)
    arguments = indices, values, weights, factors, [-2, -1, 0, 2]
    report = torch.library.opcheck(torch.ops._genten.partials.default, arguments)
    assert set(report.values()) == {"SUCCESS"}
