"""One CP convolution: how soon it is fitted, and how soon it runs."""

import itertools
from functools import partial

import torch
from torch import nn

import torch_genten as genten
from torch_genten.support.extras import require

from .cases import Settings
from .report import Table
from .timing import Sample, clocked, interleave, timed

_RATIO = 3
# The widest layers, of 512 channels, are left out, since the peer needs a quarter of an hour.
_CHANNELS = (64, 128, 256)
# The channels and the map's side in each stage of a ResNet, and a rank with a third of the work.
_STAGES = ((64, 56, 96), (128, 28, 192), (256, 14, 384), (512, 7, 752))


def _size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def layers(settings: Settings) -> list[Table]:
    """layers of three sizes from ResNet-50, which it downloads, against tensorly-torch"""
    tltorch, transformers = (
        require(name, "this experiment") for name in ("tltorch", "transformers")
    )
    model = transformers.AutoModelForImageClassification.from_pretrained("microsoft/resnet-50")
    convs = {m.in_channels: m for m in model.modules() if getattr(m, "kernel_size", 0) == (3, 3)}
    ratios = {
        "tensorly-torch / ours": lambda cells: cells["tensorly-torch"] / cells["torch-genten"]
    }
    times = Table("from_conv", "seconds", ratios=ratios, heading="channels")
    errors = Table("Error of the weight", "relative", heading="channels")
    for channels in _CHANNELS:
        conv = convs[channels].to(settings.device)
        runs: dict[str, list[tuple[float, float]]] = {"torch-genten": [], "tensorly-torch": []}
        for _ in range(settings.repeats):
            seconds, theirs = timed(
                partial(tltorch.FactorizedConv.from_conv, conv, rank=1 / _RATIO)
            )
            rank = _size(theirs) // (2 * channels + 9)
            our_seconds, ours = timed(partial(genten.nn.CPConv2d.from_conv, conv, rank))
            for results, elapsed, weight in zip(
                runs.values(),
                (our_seconds, seconds),
                (ours.weight, theirs.weight.to_tensor()),
                strict=True,
            ):
                results.append(
                    (elapsed, ((weight - conv.weight).norm() / conv.weight.norm()).item())
                )
        for column, table in enumerate((times, errors)):
            table.rows[str(channels)] = {
                name: Sample([run[column] for run in done]) for name, done in runs.items()
            }
    return [times, errors]


@torch.no_grad()
def fused(settings: Settings) -> list[Table]:
    """a 3 × 3 CP layer against the plain one, both through `for_inference`"""
    table = Table("CP's time over the plain layer's", "ratio", heading="channels, map, rank, batch")
    table.ratios = {"fused / multiply-adds": lambda cells: cells["fused"] / cells["multiply-adds"]}
    for batch, (channels, side, rank) in itertools.product((1, 16), _STAGES):
        x = torch.randn(batch, channels, side, side, device=settings.device)
        x = x.contiguous(memory_format=torch.channels_last)
        plain = nn.Conv2d(channels, channels, 3, padding=1, bias=False).to(x.device)
        layer = genten.nn.CPConv2d(channels, channels, 3, rank, padding=1, bias=False).to(x.device)
        modules = {
            "plain": genten.nn.for_inference(plain, x),
            "three convolutions": layer,
            "fused": genten.nn.for_inference(layer, x),
        }
        sides = {name: clocked(partial(module, x)) for name, module in modules.items()}
        seconds = interleave(sides, settings.repeats * 160 // batch, rtol=None)
        before = seconds.pop("plain").median
        cells = {name: Sample([sample.median / before]) for name, sample in seconds.items()}
        share = Sample([_size(layer) / _size(plain)])
        table.rows[f"{channels}, {side}², {rank}, {batch}"] = {"multiply-adds": share} | cells
    return [table]
