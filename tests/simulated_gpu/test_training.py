"""A training step never waits, can be captured, and still reports a bad index."""

import pytest
import reference
import torch
from reference import ALGORITHMS, assert_close, random_coo, random_factors
from simulator import GPU, driver, stream
from torch._inductor.utils import is_cudagraph_unsafe_fx_node
from torch_genten.triton_kernels import launch

import torch_genten as genten
from torch_genten.ops import late_checks

ops, SHAPE, NNZ = torch.ops.genten, (30, 4, 50), 200
KINDS = ["embedding", "mttkrp", "perm"]


@pytest.fixture(autouse=True)
def _nothing_is_left_to_report():
    yield
    assert late_checks._first_fault(wait=True) is None


class Training:
    """A step of SGD, whose indices may be overwritten between steps."""

    def __init__(self, kind):
        self.kind, self.embedding = kind, genten.nn.CPEmbedding(SHAPE, 4, device=GPU)
        self.factors = list(self.embedding.factors)
        self.optimizer = torch.optim.SGD(self.factors, lr=0.1, foreach=False)
        self.indices, self.values = random_coo(SHAPE, NNZ, torch.float32, device=GPU)
        self.perm = self.indices[0].argsort()
        if kind in ALGORITHMS:
            self.prepared = genten.prepare((self.indices, self.values, SHAPE), algorithm=kind)

    def forward(self):
        if self.kind == "embedding":
            return self.embedding(self.indices)
        if self.kind in ALGORITHMS:
            return self.prepared.mttkrp(self.factors, 0)
        perm = self.perm if self.kind == "perm" else None
        return ops.mttkrp(self.indices, self.values, self.factors, 0, None, perm)

    def step(self):
        self.optimizer.zero_grad()
        self.forward().square().sum().backward()
        self.optimizer.step()

    def expected_after_a_step(self):
        factors = [factor.detach().cpu().requires_grad_() for factor in self.factors]
        indices, values = self.indices.cpu(), self.values.cpu()
        if self.kind == "embedding":
            out = reference.cp_values(indices, factors)
        else:
            out = reference.mttkrp(indices, values, factors, 0)
        slopes = torch.autograd.grad(out.square().sum(), factors, materialize_grads=True)
        return torch.cat(factors) - 0.1 * torch.cat(slopes)


@pytest.mark.parametrize("kernels", ["triton", "torch"])
@pytest.mark.parametrize("kind", KINDS + ALGORITHMS)
def test_a_step_never_waits_and_its_replay_takes_new_data(kind, kernels, monkeypatch):
    monkeypatch.setenv("GENTEN_KERNELS", kernels)
    training = Training(kind)
    with stream.recording() as log:
        training.step()
    assert log.waits == []
    with stream.capturing() as replay:
        training.step()
    if kind in KINDS:
        training.indices.copy_(random_coo(SHAPE, NNZ, device=GPU)[0])
        training.perm.copy_(training.indices[0].argsort())
    expected = training.expected_after_a_step()
    replay()
    assert_close(torch.cat(training.factors), expected)


@pytest.mark.parametrize("repeatable", [False, True])
@pytest.mark.parametrize("index", [-1, 4, 2**40])
@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_index_is_never_followed_and_a_later_call_reports_it(kind, index, repeatable):
    torch.use_deterministic_algorithms(repeatable)
    training, good = Training(kind), Training(kind)
    training.indices[1, 9] = index
    with stream.recording() as log:
        out = training.forward()
        out.sum().backward()
    assert log.waits == []
    assert out.isnan().any()
    with pytest.raises(IndexError, match=rf"earlier call on cuda:1.*indices\[1\] had {index}, out"):
        good.step()
    good.step()
    assert torch.cat(good.factors).isfinite().all()


@pytest.mark.parametrize("position", [-3, 10**6])
def test_so_is_a_bad_permutation(position):
    training = Training("perm")
    training.perm[0] = position
    assert training.forward().isnan().any()
    with pytest.raises(ValueError, match="perm was no permutation"):
        training.forward()


@pytest.mark.parametrize("kind", KINDS)
def test_a_replay_asserts_on_a_bad_index(kind):
    training = Training(kind)
    with stream.capturing() as replay:
        training.step()
    training.indices[2, 0] = 50
    with pytest.raises(RuntimeError, match="an index is out of range"):
        replay()


def test_a_fault_in_the_last_call_gets_a_warning_at_exit():
    training = Training("embedding")
    training.indices[0, 0] = 30
    training.forward()
    with pytest.warns(UserWarning, match=r"indices\[0\] had 30"):
        late_checks._warn_of_a_last_fault()


def test_outside_training_a_bad_index_raises_at_once():
    indices, _ = random_coo((30, 5, 50), NNZ, device=GPU)
    with pytest.raises(IndexError, match=r"indices\[1, \d+\] is 4"):
        ops.cp_values(indices, random_factors(SHAPE, 4, device=GPU))


def test_a_capture_never_tunes_and_takes_the_choice_if_there_is_one(monkeypatch, tmp_path):
    monkeypatch.setattr(launch, "_MIN_NONZEROS_TO_TUNE", 1)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    launch._tuner.cache_clear()
    indices, factors = random_coo(SHAPE, NNZ, device=GPU)[0], random_factors(SHAPE, 4, device=GPU)
    before = driver.Driver.trials
    with stream.capturing():
        untuned = ops.cp_values(indices, factors)
    assert driver.Driver.trials == before
    assert_close(ops.cp_values(indices, factors), untuned)
    monkeypatch.delattr(launch, "fixed_rule")
    with stream.capturing():
        tuned = ops.cp_values(indices, factors)
    assert_close(tuned, untuned)
    assert driver.Driver.trials == before + 3


def test_the_compiler_captures_the_raw_operators_and_no_prepared_tensor():
    operators = ops.mttkrp.coo, ops.cp_values.default, torch.ops._genten.prepared_mttkrp.default
    nodes = (torch.fx.Graph().call_function(operator, ()) for operator in operators)
    assert list(map(is_cudagraph_unsafe_fx_node, nodes)) == [False, False, True]


@pytest.mark.parametrize("kind", ["embedding", "mttkrp"])
def test_vmap_takes_as_many_launches_for_any_size_of_batch(kind):
    def launches(size):
        indices, values = random_coo(SHAPE, size * 5, torch.float32, device=GPU)
        factors = [f.requires_grad_() for f in random_factors(SHAPE, 4, torch.float32, GPU)]

        def loss(indices, values):
            if kind == "embedding":
                return ops.cp_values(indices, factors) @ values
            return ops.mttkrp(indices, values, factors, 0).square().sum()

        with stream.recording() as log:
            losses = torch.func.vmap(loss, (1, 0))(indices.view(3, size, 5), values.view(size, 5))
            losses.sum().backward()
        assert log.waits == []
        return len(log.launches)

    assert launches(2) == launches(9)
