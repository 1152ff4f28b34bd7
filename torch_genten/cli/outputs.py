"""The files that `torch-genten cp` writes."""

import argparse
import os
import re
from typing import Any

from ..io import save
from ..io.atomic import replacing
from ..io.saving import suffix_for
from ..results import CPModel
from ..results.labels import mode_names
from ..support.extras import require
from .inputs import check_outputs

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")


def tagged(path: str, tag: str) -> str:
    """Puts a tag before a path's ending: model.ktensor.gz becomes model-TAG.ktensor.gz."""
    stem, ending = os.path.splitext(re.sub(r"(?i)\.gz$", "", path))
    return f"{stem}-{tag}{ending}{path[len(stem + ending) :]}"


def _picture_format(path: str) -> str:
    ending = os.path.splitext(path)[1][1:].lower()
    if ending not in _PICTURES:
        raise ValueError(f"{path}: a plot's name must end in .png, .svg, .pdf or .jpg")
    return ending


def _paths(arguments: argparse.Namespace, rank: int) -> list[str]:
    """Lists the models' files and then the plot's. With several ranks, each has its own."""
    paths = [*arguments.output, *filter(None, [arguments.plot])]
    return [tagged(path, f"rank{rank}") for path in paths] if len(arguments.rank) > 1 else paths


def check_all(arguments: argparse.Namespace) -> None:
    for path in arguments.output:
        suffix_for(path, "model")
    paths = [path for rank in arguments.rank for path in _paths(arguments, rank)]
    if arguments.plot:
        _picture_format(arguments.plot)
        require("matplotlib", "--plot")
        paths += [arguments.plot] * (len(arguments.rank) > 1)
    if arguments.checkpoint and arguments.checkpoint not in arguments.output:
        paths.append(arguments.checkpoint)
    check_outputs(paths, arguments.files)


def write_figure(figure: Any, path: str) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=_picture_format(path), dpi=100)


def write_model(model: CPModel, arguments: argparse.Namespace, index_base: int) -> list[str]:
    def for_people() -> CPModel:
        """Labels the rows, if they have no labels, by the numbers that they have in the input."""
        if model.labels or not index_base:
            return model
        numbers = (list(map(str, range(1, length + 1))) for length in model._shape)
        labels = dict(zip(mode_names(None, len(model.factors)), numbers, strict=True))
        return CPModel(
            *model, model.history, model.converged, labels, model._method, model.held_out
        )

    paths = _paths(arguments, len(model.weights))
    for path in paths[: len(arguments.output)]:
        # A checkpoint opens as the model, and saving over it would end the chance to resume.
        if path != arguments.checkpoint:
            save(for_people() if suffix_for(path, "model") == ".csv" else model, path)
    if arguments.plot:
        write_figure(for_people().plot(), paths[-1])
    return paths
