"""`distill` improves a model on inputs that it has not seen, or leaves it alone."""

import copy
import itertools

import pytest
import torch
import transformers as hf
from torch import nn

from torch_genten.nn import CPLinear, compress, distill, for_inference
from torch_genten.nn.distillation.student import Student

pytestmark = pytest.mark.filterwarnings("ignore:.*(badly changed|favours the tokens)")


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = (nn.Conv2d(16, 16, 3, padding=1) for _ in range(2))
        self.norm, self.dropout = nn.BatchNorm2d(16), nn.Dropout()

    def forward(self, x):
        return (x + self.dropout(self.second(self.norm(self.first(x)).relu()))).relu()


def network():
    return nn.Sequential(nn.Conv2d(3, 16, 4, stride=4), Block(), Block(), nn.Conv2d(16, 4, 1))


def pictures(count):
    return nn.functional.interpolate(torch.randn(count, 3, 4, 4), (24, 24), mode="bilinear")


@torch.no_grad()
def error(smaller, model, x):
    found, expected = (copy.deepcopy(m).eval().float()(x.float()) for m in (smaller, model))
    return ((found - expected).norm() / expected.norm()).item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_new_inputs_gain_and_nothing_but_the_trained_parameters_changes(dtype):
    torch.set_num_threads(1)  # waking a second one would cost more than these small steps
    model, x = network().to(dtype), pictures(128).to(dtype)
    smaller = compress(model, ratio=6, layers=["1", "2"])[0]
    smaller[2].second.requires_grad_(False)
    original, start = (copy.deepcopy(m.state_dict()) for m in (model, smaller))
    before, random_state = error(smaller, model, x[64:]), torch.get_rng_state()
    with torch.no_grad():
        result = distill(smaller, model, iter(x[:64].split(4)), steps=100)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert error(smaller, model, x[64:]) < 0.7 * before
    assert result.held_out == 8
    assert result.after[0].error < result.before[0].error
    torch.testing.assert_close(model.state_dict(), original, rtol=0, atol=0)
    changed = {name for name, t in smaller.state_dict().items() if not t.equal(start[name])}
    assert {"1.first.reduce.weight", "2.norm.bias"} <= changed
    assert not changed & {"0.weight", "1.norm.running_mean", "2.second.reduce.weight"}
    assert all(module.training for module in smaller.modules())
    assert all(
        p.grad is None and p.is_contiguous() and p.dtype == dtype for p in smaller.parameters()
    )


def test_the_step_size_follows_the_size_of_the_error():
    """No one step size could mend both a slight error and a gross one in so few steps."""
    for noise in (1e-3, 0.3):
        model, x = nn.Sequential(CPLinear(16, 16, 4)), torch.randn(2048, 16)
        smaller = copy.deepcopy(model)
        for parameter in smaller.parameters():
            parameter.data *= 1 + noise * torch.randn_like(parameter)
        before = error(smaller, model, x)
        distill(smaller, model, x.split(32), steps=120)
        assert error(smaller, model, x) < 0.3 * before, noise


def test_held_out_samples_are_never_trained_on_and_an_endless_stream_is_not_exhausted(monkeypatch):
    trained, step = set(), Student.step

    def noting(student, batch, rate):
        trained.update(batch[:, 0].tolist())
        step(student, batch, rate)

    monkeypatch.setattr(Student, "step", noting)
    model, x = nn.Linear(16, 16), torch.randn(40, 16)
    result = distill(CPLinear(16, 16, 4), model, x.split(8), steps=60)
    assert (len(trained), result.held_out) == (35, 5)
    endless = (torch.randn(8, 16) for _ in itertools.count())
    assert distill(CPLinear(16, 16, 4), model, endless, steps=5).held_out == 32


@pytest.mark.parametrize("poisoned", [False, True])
def test_a_model_that_training_cannot_improve_stays_as_it_was(poisoned, monkeypatch):
    model = CPLinear(16, 16, 4)
    smaller = CPLinear(16, 16, 4) if poisoned else copy.deepcopy(model)
    if poisoned:
        step = Student.step
        monkeypatch.setattr(
            Student, "step", lambda s, batch, rate: step(s, batch * torch.nan, rate)
        )
    start = copy.deepcopy(smaller.state_dict())
    with pytest.warns(UserWarning, match="left the model as it was"):
        result = distill(smaller, model, torch.randn(64, 16).split(8), steps=30)
    assert result.after == result.before
    torch.testing.assert_close(smaller.state_dict(), start, rtol=0, atol=0)


def test_a_batch_that_overflows_costs_only_its_own_step(monkeypatch):
    model, smaller, x = nn.Linear(16, 16), CPLinear(16, 16, 8), torch.randn(256, 16)
    before, count, step = error(smaller, model, x), itertools.count(), Student.step

    def overflowing(student, batch, rate):
        step(student, batch * (1 if next(count) % 5 else torch.inf), rate)

    monkeypatch.setattr(Student, "step", overflowing)
    distill(smaller, model, x.split(8), steps=100)
    assert error(smaller, model, x) < 0.9 * before


def test_an_interrupt_keeps_the_best_model_so_far(monkeypatch):
    model, smaller, x = nn.Linear(16, 16), CPLinear(16, 16, 8), torch.randn(256, 16)
    before, count, step = error(smaller, model, x), itertools.count(), Student.step

    def interrupted(*arguments):
        if next(count) == 90:
            raise KeyboardInterrupt
        step(*arguments)

    monkeypatch.setattr(Student, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        distill(smaller, model, x.split(8), steps=100)
    assert error(smaller, model, x) < 0.9 * before


def test_a_language_model_gains_and_its_table_is_not_trained():
    config = hf.GPT2Config(n_layer=2, n_embd=48, n_head=4, n_positions=16, vocab_size=100)
    model, tokens = hf.GPT2LMHeadModel(config).eval(), torch.randint(100, (64, 12))
    smaller = compress(model, ratio=2, layers="*")[0]
    table = smaller.transformer.wte.weight.clone()
    result = distill(smaller, model, [{"input_ids": t} for t in tokens.split(8)], steps=40)
    assert result.after[0].error < 0.95 * result.before[0].error
    assert torch.equal(smaller.transformer.wte.weight, table)


def test_bad_arguments():
    model, x = network(), pictures(4)
    smaller = compress(model, layers="1")[0]
    for message, arguments in {
        "no CP layer to train": (model, smaller, [x]),
        "before for_inference": (for_inference(smaller, x), model, [x]),
        "holds no batches": (smaller, model, []),
        "one batch that cannot be split": (smaller, model, [x[:1]]),
        "no floating-point tensor of one shape": (smaller, model[:1], [x]),
        "NaN or infinity": (smaller, model, [x * torch.nan]),
    }.items():
        with pytest.raises(ValueError, match=message):
            distill(*arguments)
    with pytest.raises(TypeError, match=r"inputs\.split"):
        distill(smaller, model, x)
    with pytest.raises(ValueError, match="steps"):
        distill(smaller, model, [x], steps=0)
    with pytest.raises(TypeError, match="progress must be"):
        distill(smaller, model, [x], progress="no")
    with pytest.raises(TypeError, match="progress must be"):
        compress(model, progress="no")
