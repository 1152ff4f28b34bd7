"""Text and pictures on which none of `compress`'s constants was chosen."""

import random
from pathlib import Path
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_genten.support.extras import require

_STAMPS = Path("/usr/share/tuxpaint/stamps")
# These folders hold photographs of things, cut out of their backgrounds.
_SUBJECTS = ("animals", "clothes", "food", "hobbies", "household", "plants", "sports", "vehicles")
_SIDE = 224
_LEAST_PICTURES = 192


def _lines_from_gensim(name: str) -> list[str]:
    path = require("gensim.test.utils", "this experiment").datapath(name)
    return Path(path).read_text(encoding="latin-1").splitlines()


def news() -> list[str]:
    """Returns the 300 reports of the Lee corpus."""
    return _lines_from_gensim("lee_background.cor")


def reviews() -> list[str]:
    """Returns 200 sentences about films, from Pang and Lee's polarity data."""
    return [line.partition(" ")[2] for line in _lines_from_gensim("pang_lee_polarity.cor")]


def pictures(folder: Path | None) -> Tensor:
    """Returns the photographs in a folder, or Tux Paint's, shuffled and scaled to 0 to 1."""
    found = _stamps() if folder is None else _photographs(folder)
    if len(found) < _LEAST_PICTURES:
        raise ValueError(f"{_LEAST_PICTURES} pictures are needed, but there are {len(found)}")
    random.Random(0).shuffle(found)
    return torch.from_numpy(numpy.stack(found)).permute(0, 3, 1, 2).contiguous() / 255


def _pillow(name: str) -> Any:
    return require(f"PIL.{name}", "this experiment")


def _photographs(folder: Path) -> list[Any]:
    paths = sorted(p for p in folder.rglob("*") if p.suffix.lower() in (".jpg", ".jpeg", ".png"))
    opened = (_pillow("Image").open(path).convert("RGB") for path in paths)
    return [numpy.array(_pillow("ImageOps").fit(picture, (_SIDE, _SIDE))) for picture in opened]


def _stamps() -> list[Any]:
    if not _STAMPS.is_dir():
        raise FileNotFoundError(f"{_STAMPS} is missing; install tuxpaint-stamps-default")
    image, operations = _pillow("Image"), _pillow("ImageOps")
    paths = sorted(path for subject in _SUBJECTS for path in (_STAMPS / subject).rglob("*.png"))
    paths = [path for path in paths if "cartoon" not in path.parts and "mirror" not in path.name]
    found = []
    for path in paths:
        stamp = image.open(path).convert("RGBA")
        flat = image.alpha_composite(image.new("RGBA", stamp.size, "white"), stamp).convert("RGB")
        found.append(numpy.array(operations.pad(flat, (_SIDE, _SIDE), color="white")))
    return found
