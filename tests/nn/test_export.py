"""Our modules pass through torch's tracers and exporters, and give the same outputs."""

import warnings

import onnxruntime
import pytest
import torch

import torch_genten as genten


class SelfAttention(torch.nn.Module):
    """Its three projections are the same, so that they come to share factors."""

    def __init__(self):
        super().__init__()
        self.attention = torch.nn.MultiheadAttention(32, 2, batch_first=True)
        self.attention.in_proj_weight.data = torch.randn(32, 32).repeat(3, 1) / 8

    def forward(self, x):
        return self.attention(x, x, x)[0]


def compressed(layer):
    with warnings.catch_warnings(action="ignore"):
        return genten.nn.compress(layer, ratio=2, layers="*")[0]


LAYERS = {
    "attention": lambda: (compressed(SelfAttention()), torch.randn(5, 3, 32)),
    "table": lambda: (compressed(torch.nn.Embedding(50, 16)), torch.randint(50, (5, 3))),
    "transposed": lambda: (
        compressed(torch.nn.ConvTranspose2d(8, 6, 4, 2)),
        torch.randn(5, 8, 3, 3),
    ),
    "linear": lambda: (genten.nn.CPLinear(8, 6, 2), torch.randn(5, 8)),
    "conv1d": lambda: (genten.nn.CPConv1d(8, 6, 3, 4, bias=False), torch.randn(5, 8, 7)),
    "conv2d": lambda: (genten.nn.CPConv2d(8, 6, 3, 4, padding=1), torch.randn(5, 8, 7, 7)),
    "conv3d": lambda: (genten.nn.CPConv3d(8, 6, 3, 2, groups=2), torch.randn(5, 8, 4, 4, 4)),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize("convert", [torch.fx.symbolic_trace, torch.jit.script])
@pytest.mark.parametrize("name", LAYERS)
def test_fx_and_torchscript(name, convert):
    layer, x = LAYERS[name]()
    torch.testing.assert_close(convert(torch.nn.Sequential(layer))(x), layer(x))


def through_onnx(module, example, x, batch_axis, path):
    sizes = ({batch_axis: torch.export.Dim.DYNAMIC},)
    torch.onnx.export(module.eval(), (example,), path, dynamic_shapes=sizes, verbose=False)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0])


@pytest.mark.parametrize("name", ["linear", "conv2d", "attention", "table", "transposed"])
def test_a_layer_in_onnx(name, tmp_path):
    layer, x = LAYERS[name]()
    torch.testing.assert_close(through_onnx(layer, x[:2], x, 0, tmp_path / "m.onnx"), layer(x))


@pytest.mark.parametrize("sparse", [False, True])
def test_an_embedding_in_onnx(sparse, tmp_path):
    module, indices = genten.nn.CPEmbedding((9, 8, 7), 4, sparse=sparse), torch.randint(7, (3, 11))
    found = through_onnx(module, indices[:, :4].clone(), indices, 1, tmp_path / "m.onnx")
    torch.testing.assert_close(found, module(indices))
