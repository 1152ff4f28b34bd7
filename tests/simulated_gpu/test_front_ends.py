"""The operators' other uses, TensorLy, compression and the command, on the GPU."""

import json
from unittest import mock

import pytest
import reference
import tensorly as tl
import torch
from reference import assert_close, full, random_coo, random_factors, random_sparse
from simulator import GPU
from tensorly import decomposition
from torch import nn

import torch_genten as genten
from torch_genten.cli import main

ops, SHAPE = torch.ops.genten, (9, 8, 7)


@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_mttkrp_and_its_gradients(form):
    x, factors = random_sparse(SHAPE, 100).coalesce(), random_factors(SHAPE, 2)

    def results(device):
        given = (x if form == "sparse" else x.to_dense()).to(device)
        *matrices, weights = (t.to(device).requires_grad_() for t in (*factors, factors[0][0] + 0))
        out = ops.mttkrp(given, matrices, 1, weights)
        return out, *torch.autograd.grad(out.square().sum(), [*matrices[::2], weights])

    for found, expected in zip(results(GPU), results("cpu"), strict=True):
        assert found.device == GPU
        assert_close(found, expected)


def test_half_precision_and_integer_values():
    indices, _ = random_coo(SHAPE, 100, device=GPU)
    counts, factors = indices[0] + 1, random_factors(SHAPE, 2, torch.bfloat16, GPU)
    expected = reference.mttkrp(indices, counts, factors, 2)
    assert_close(ops.mttkrp(indices, counts, factors, 2), expected)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("parafac", {"linesearch": True, "normalize_factors": True}),
        ("parafac", {"init": "random", "mask": 0.9}),
        ("non_negative_parafac", {}),
        ("non_negative_parafac_hals", {}),
        ("constrained_parafac", {"non_negative": True}),
        ("constrained_parafac", {"l1_reg": 0.01, "init": "random"}),
    ],
)
def test_tensorly(name, options, dense):
    x = random_sparse(SHAPE, 200).coalesce().abs()
    x, mask = x.to_dense() if dense else x, (torch.rand(SHAPE) < options.get("mask", 1)).double()

    def run(device):
        given = options | ({"mask": mask.to(device)} if "mask" in options else {})
        solve = getattr(decomposition, name)
        with tl.backend_context("torch_genten"):
            return solve(x.to(device), 2, n_iter_max=3, random_state=0, **given)

    found = run(GPU)
    assert {factor.device for factor in found.factors} == {GPU}
    torch.testing.assert_close(full(*found).cpu(), full(*run("cpu")), rtol=0, atol=1e-6)
    assert torch.get_default_device().type == "cpu"


def network():
    torch.manual_seed(0)
    layers = nn.Conv2d(8, 12, 3), nn.ReLU(), nn.Flatten(), nn.Linear(12 * 4, 20)
    return nn.Sequential(*layers).double()


def moved(module):
    for layer in module.modules():
        for name, parameter in layer.named_parameters(recurse=False):
            setattr(layer, name, nn.Parameter(parameter.detach().to(GPU)))
    return module


@pytest.mark.parametrize("calibrated", [False, True])
def test_compression(calibrated):
    inputs = torch.randn(16, 8, 4, 4).double()

    def compressed(module, inputs):
        calibration = inputs.split(8) if calibrated else None
        return genten.nn.compress(module, ratio=3, layers="*", calibration=calibration)

    smaller, report = compressed(moved(network()), inputs.to(GPU))
    assert {parameter.device for parameter in smaller.parameters()} == {GPU}
    assert str(report)
    out = smaller(inputs.to(GPU))
    torch.testing.assert_close(
        out.cpu(), compressed(network(), inputs)[0](inputs), rtol=0, atol=1e-4
    )
    loaded = genten.nn.load_compressed(moved(network()), smaller.state_dict())
    assert torch.equal(loaded(inputs.to(GPU)), out)


def test_speedup_distillation_and_inference():
    model = nn.Sequential(nn.Conv2d(48, 48, 3), nn.BatchNorm2d(48)).eval()
    inputs = torch.randn(16, 48, 20, 20).to(GPU)
    model = moved(model).float()
    with mock.patch("torch_genten.nn.compression.timing._MOST_TURNS", 1):
        smaller = genten.nn.compress(model, speedup=1.2, calibration=inputs.split(8))[0]
    result = genten.nn.distill(smaller, model, inputs.split(4), steps=4)
    assert result.after[0].error <= result.before[0].error
    small = inputs[:1, :, :6, :6]
    found = genten.nn.for_inference(smaller, small)(small)
    torch.testing.assert_close(found.cpu(), smaller(small).cpu(), rtol=1e-3, atol=1e-4)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    genten.save(random_sparse((3, 20, 30), 3000).coalesce().abs(), "x.safetensors")

    def run(flags):
        assert main(f"cp x.safetensors --rank 2 --max-iter 3 --json {flags}".split()) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("flags", ["", "--algorithm blocked", "--rank 1,2 --nonnegative"])
def test_a_seed_makes_the_command_repeatable(command, flags):
    first, second = (command(f"{flags} --seed 0 --device {GPU}")["weights"] for _ in range(2))
    assert first == second == pytest.approx(command(f"{flags} --seed 0")["weights"])
    assert not torch.are_deterministic_algorithms_enabled()


def test_the_order_of_atomics_would_show():
    x = random_sparse((3, 20, 30), 3000).to(GPU)
    x = genten.prepare(x, algorithm="blocked")
    first, second = (genten.cp_als(x, 2, seed=0, max_iter=3).factors[0] for _ in range(2))
    assert not torch.equal(first, second)


def test_the_command_writes_its_results(command, tmp_path):
    report = command(f"--device {GPU} --output m.safetensors --output m.csv --plot m.png")
    assert genten.load("m.safetensors").weights.tolist() == report["weights"]
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")
