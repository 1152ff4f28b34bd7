"""Compresses microsoft/resnet-50, and sees how often it still answers as the original does.

    pip install transformers scikit-image scikit-learn matplotlib
    python examples/compress_resnet.py [--ratios 2 3 4 6 8 --plot ratios.png]

It downloads the model. The pictures are crops of the photographs that ship with scikit-image and
scikit-learn: some photographs for calibration, and others for the comparison. The figure is
agreement with the original model. It is not ImageNet accuracy.
"""

import argparse
import time
from typing import Any

import torch
from skimage import data
from sklearn.datasets import load_sample_image
from torch import Tensor, nn
from transformers import AutoModelForImageClassification

import torch_genten as genten

BATCH, SIDE = 8, 224
MEAN, DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]


def photographs() -> tuple[list[Any], list[Any]]:
    """Returns the photographs for calibration, and others for the comparison."""
    seen = [
        data.astronaut(),
        data.rocket(),
        data.stereo_motorcycle()[0],
        load_sample_image("china.jpg"),
    ]
    seen += [data.immunohistochemistry(), data.grass(), data.coins(), data.retina()]
    return seen, [data.chelsea(), data.coffee(), load_sample_image("flower.jpg"), data.camera()]


def crops(pictures: list[Any], count: int) -> list[Tensor]:
    generator, found = torch.Generator().manual_seed(0), []
    for number in range(count):
        picture = torch.tensor(pictures[number % len(pictures)]).float() / 255
        picture = picture.expand(3, -1, -1) if picture.dim() == 2 else picture.permute(2, 0, 1)
        size, down, across, flip = torch.rand(4, generator=generator).tolist()
        side = int(min(picture.shape[1:]) * (0.5 + 0.5 * size))
        top, left = (
            int((n - side) * at) for n, at in zip(picture.shape[1:], (down, across), strict=True)
        )
        crop = picture[None, :, top : top + side, left : left + side]
        crop = nn.functional.interpolate(crop, SIDE, mode="bilinear", antialias=True)
        found.append(((crop.flip(-1) if flip < 0.5 else crop) - MEAN) / DEVIATION)
    return list(torch.cat(found).split(BATCH))


@torch.inference_mode()
def logits(model: nn.Module, batches: list[Tensor]) -> Tensor:
    return torch.cat([model(batch).logits for batch in batches])


def logit_error(found: Tensor, expected: Tensor) -> float:
    """Returns the relative error without each crop's mean, which softmax ignores."""
    found, expected = (t - t.mean(1, keepdim=True) for t in (found, expected))
    return float((found - expected).norm() / expected.norm())


def main() -> None:
    parser = argparse.ArgumentParser(description="Compresses ResNet-50.")
    parser.add_argument("--ratios", nargs="+", type=float, default=[3])
    parser.add_argument("--plot", help="also run without calibration, and draw both to this file")
    arguments = parser.parse_args()

    model = AutoModelForImageClassification.from_pretrained("microsoft/resnet-50").eval()
    seen, unseen = photographs()
    calibration, trial = crops(seen, 64), crops(unseen, 96 if arguments.plot else 240)
    expected = logits(model, trial)
    curves: dict[str, list[float]] = {"calibrated": []} | (
        {"not calibrated": []} if arguments.plot else {}
    )
    for ratio in arguments.ratios:
        for name, curve in curves.items():
            started = time.perf_counter()
            batches = calibration if name == "calibrated" else None
            smaller, report = genten.nn.compress(model, ratio=ratio, calibration=batches)
            seconds, found = time.perf_counter() - started, logits(smaller, trial)
            curve.append(100 * float((found.argmax(1) == expected.argmax(1)).float().mean()))
            if not arguments.plot:
                print(report)
            print(
                f"ratio {ratio:g}, {name}, in {seconds:.0f} s: agreement {curve[-1]:.1f}%, "
                f"error in the logits {logit_error(found, expected):.2f}",
                flush=True,
            )
    if arguments.plot:
        from matplotlib.figure import Figure

        axes = (figure := Figure((6, 3.5), layout="constrained")).subplots()
        for name, curve in curves.items():
            axes.plot(arguments.ratios, curve, "o-", label=name, clip_on=False)
        axes.set(xlabel="ratio", ylabel="agreement with the original, %", ylim=(0, 100))
        axes.legend(frameon=False)
        figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
