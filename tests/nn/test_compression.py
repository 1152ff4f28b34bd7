import contextlib
import copy
import weakref

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.utils import prune

import torch_genten as genten
from torch_genten.nn import compress, load_compressed

pytestmark = pytest.mark.filterwarnings("ignore:.*badly changed")


def network():
    return nn.Sequential(
        nn.Conv2d(3, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU(inplace=True),
        nn.Conv2d(32, 64, 3, stride=2, bias=False), nn.ReLU(inplace=True),
        nn.Conv2d(64, 64, 3, groups=2), nn.Dropout(), nn.Conv2d(64, 64, 1),
        nn.Flatten(), nn.Linear(64 * 9, 10),
    )  # fmt: skip


def images(count):
    return nn.functional.interpolate(torch.randn(count, 3, 3, 3), (12, 12), mode="bilinear")


def size(*modules):
    return sum(p.numel() for module in modules for p in module.parameters())


def test_ratio_report_and_the_original():
    model = network()
    before = copy.deepcopy(model.state_dict())
    smaller, report = compress(model, ratio=3, calibration=[images(4)])
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(m.training for m in (*model.modules(), *smaller.modules()))
    assert torch.equal(smaller[1].running_mean, before["1.running_mean"])

    assert [layer.name for layer in report.layers] == ["0", "3", "5"]
    assert report.parameters == tuple(size(m[0], m[3], m[5]) for m in (model, smaller))
    assert 3 <= report.parameters.before / report.parameters.after < 3.3
    assert report.model_parameters == (size(model), size(smaller))
    assert all(smaller[k].reduce.out_channels % 8 == 0 for k in (3, 5))
    assert report.layers[1].multiply_adds.before == 5 * 5 * 64 * 32 * 9
    assert "whole model" in str(report)


def test_calibration_is_read_once_in_bounded_memory_and_helps():
    model, x, alive = network().eval(), images(64), []

    def batches():
        for _ in range(30):
            alive.append(weakref.ref(batch := images(8)))
            assert sum(reference() is not None for reference in alive) <= 3
            yield {"input": batch}

    plain, calibrated = (compress(model, ratio=4, calibration=c)[0] for c in (None, batches()))
    assert (calibrated(x) - model(x)).norm() < 0.5 * (plain(x) - model(x)).norm()


def test_ranks_go_where_they_cut_the_error():
    model = nn.Sequential(nn.Linear(96, 96), nn.Linear(96, 96))
    model[0].weight.data = torch.randn(96, 8) @ torch.randn(8, 96)
    assert [layer.rank for layer in compress(model, ratio=2.3, layers="*")[1].layers] == [8, 32]


def test_choosing_layers():
    def chosen(layers):
        return [layer.name for layer in compress(nn.Sequential(network()), layers=layers)[1].layers]

    assert chosen(["0.9", "*.3"]) == ["0.3", "0.9"]
    assert chosen(lambda name, layer: isinstance(layer, nn.Linear)) == ["0.9"]
    with pytest.raises(ValueError, match="'conv7' in layers matches no"):
        chosen("conv7")
    with pytest.raises(ValueError, match="rank 1 everywhere gives only"):
        compress(network(), ratio=1e6)
    assert isinstance(compress(nn.Conv1d(16, 16, 3))[0], genten.nn.CPConv1d)


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.tied, self.read, self.hooked, self.pruned = (
            nn.Linear(32, 32) for _ in range(5)
        )
        self.tied.weight = self.first.weight
        self.hooked.register_forward_hook(lambda *_: None)
        prune.l1_unstructured(self.pruned, "weight", 0.5)
        self.attention, self.tiny = nn.MultiheadAttention(32, 2, add_bias_kv=True), nn.Linear(32, 1)

    def forward(self, x):
        x = self.pruned(self.hooked(self.tied(self.first(x)))) @ self.read.weight
        return self.tiny(self.attention(x, x, x)[0])


def test_skipped_layers_give_their_reason():
    x = torch.randn(5, 32)
    smaller, report = compress(Awkward(), layers="*", calibration=[(x,)])
    assert {layer.name: layer.skipped for layer in report.layers} == {
        "first": "its weight is tied to tied",
        "tied": "its weight is tied to first",
        "read": "its parent, Awkward, reads .weight directly",
        "hooked": "it has hooks, which would be lost",
        "pruned": None,
        "attention.out_proj": "its parent, MultiheadAttention, reads .weight directly",
        "tiny": "it would not shrink",
    }
    assert smaller.tied.weight is smaller.first.weight
    assert smaller(x).shape == (5, 1)


def test_afterwards_it_trains_compiles_exports_and_reloads():
    with torch.inference_mode():
        calibration = [images(4)]
    smaller, x = compress(network().eval(), layers="*", calibration=calibration)[0], images(4)
    optimizer, losses = torch.optim.SGD(smaller.parameters(), lr=0.01), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(smaller(x).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert all(p.grad is not None for p in smaller.parameters())
    for other in (
        torch.compile(smaller, fullgraph=True, backend="aot_eager"),
        torch.export.export(smaller, (x,)).module(),
        load_compressed(network().eval(), smaller.state_dict()),
    ):
        torch.testing.assert_close(other(x), smaller(x))


def test_a_loader_s_labels_are_left_out():
    network, inputs = torch.nn.Sequential(torch.nn.Conv2d(8, 32, 3)), torch.randn(16, 8, 5, 5)
    pairs = torch.utils.data.TensorDataset(inputs, torch.randint(10, (16,)))
    found, expected = (
        genten.nn.compress(network, calibration=batches)[0].state_dict()
        for batches in (torch.utils.data.DataLoader(pairs, 8), inputs.split(8))
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("batch", [1, 8])
@pytest.mark.parametrize(("positions", "samples"), [(512, 32), (128, 64)])
def test_32_samples_are_probed_or_enough_for_8192_positions(batch, positions, samples):
    network, probed = torch.nn.Sequential(torch.nn.Linear(64, 64)), []
    network.register_forward_pre_hook(
        lambda _, a: probed.append(len(a[0]) * torch.is_grad_enabled())
    )
    batches = torch.randn(96, positions, 64).split(batch)
    genten.nn.compress(network, layers="*", ratio=2, calibration=batches)
    assert samples <= sum(probed) < samples + batch


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (torch.OutOfMemoryError("CUDA out of memory"), True),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), True),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"), True),
        (RuntimeError("the derivative is not implemented"), False),
    ],
)
def test_a_lack_of_memory_is_not_taken_for_a_model_without_derivatives(error, raised):
    def fail(_):
        raise error

    class Failing(torch.nn.Module):
        def forward(self, inputs):
            if inputs.requires_grad:
                inputs.register_hook(fail)
            return inputs

    network = torch.nn.Sequential(torch.nn.Conv2d(8, 8, 3), Failing())
    with pytest.raises(type(error), match=str(error)) if raised else contextlib.nullcontext():
        report = genten.nn.compress(network, calibration=[torch.randn(2, 8, 5, 5)])[1]
        assert report.parameters.after < report.parameters.before


def tied_network():
    layers = torch.nn.Conv2d(16, 32, 3), torch.nn.Linear(4, 4), torch.nn.Linear(4, 4)
    layers[2].weight = layers[1].weight
    return torch.nn.Sequential(*layers, torch.nn.BatchNorm2d(32)).eval()


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_tied_checkpoint_loads_also_into_a_skeleton(device, tmp_path):
    smaller, x = genten.nn.compress(tied_network())[0], torch.randn(2, 16, 6, 6)
    safetensors.torch.save_model(smaller, tmp_path / "m")
    state = safetensors.torch.load_file(tmp_path / "m")
    assert len(state) < len(smaller.state_dict())
    with torch.device(device):
        fresh = tied_network()
    loaded = genten.nn.load_compressed(fresh, state)
    assert loaded[1].weight is loaded[2].weight
    assert torch.equal(loaded(x), smaller(x))


def test_a_buffer_that_nothing_can_fill_is_named():
    state = genten.nn.compress(tied_network())[0].state_dict()
    with torch.device("meta"):
        fresh = tied_network()
        fresh.register_buffer("positions", torch.arange(3), persistent=False)
    with pytest.raises(ValueError, match="positions is on the meta device"):
        genten.nn.load_compressed(fresh, state)


def test_the_whole_model_s_work_counts_layers_of_every_kind():
    layers = torch.nn.Conv2d(16, 16, 3, padding=1), torch.nn.ConvTranspose2d(16, 8, 4, 2, 1)
    smaller, report = genten.nn.compress(
        torch.nn.Sequential(*layers), calibration=[torch.randn(3, 16, 5, 5)]
    )
    transposed, rank = 25 * 16 * 8 * 16, smaller[0].rank
    assert report.model_multiply_adds == (
        25 * 16 * 16 * 9 + transposed,
        25 * rank * 41 + transposed,
    )


def test_a_linear_layer_of_full_rank_stays_whole_if_another_can_pay_for_it():
    network = torch.nn.Sequential(torch.nn.Linear(128, 128), torch.nn.Linear(128, 128))
    torch.nn.init.orthogonal_(network[0].weight)
    network[1].weight.data = torch.randn(128, 8) @ torch.randn(8, 128) / 32
    smaller, report = genten.nn.compress(network, ratio=1.5, layers="*")
    assert report.layers[0].rank is None
    assert report.parameters.before / report.parameters.after >= 1.5
    x = torch.randn(9, 128)
    torch.testing.assert_close(smaller(x), network(x), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "advice"),
    [({}, r"Try layers='\*'"), ({"layers": "*", "ratio": 1.01}, "Raise ratio")],
)
def test_a_model_that_barely_shrinks_gets_a_warning(options, advice):
    network = torch.nn.Sequential(torch.nn.Conv1d(8, 8, 3), torch.nn.Linear(400, 400))
    with pytest.warns(UserWarning, match=f"shrunk only from 160,600 .*{advice}"):
        genten.nn.compress(network, **options)
