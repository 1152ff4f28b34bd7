"""`CPConv2d.from_conv` against tensorly-torch, on layers of ResNet-50. It downloads the model."""

from functools import partial

from torch import nn

import torch_genten as genten
from torch_genten.support.extras import require

from .cases import Settings
from .report import Table
from .timing import Sample, timed

_RATIO = 3
_CHANNELS = (64, 128, 256, 512)


def _size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def layers(settings: Settings) -> list[Table]:
    """a layer of each size in ResNet-50 against tensorly-torch, with no more parameters than it"""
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
