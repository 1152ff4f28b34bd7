"""The files that `torch-genten cp` writes."""

import argparse
import contextlib
import functools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

from ..io import load, save
from ..io.atomic import replacing
from ..io.saving import suffix_for
from ..results import CPModel
from ..support.extras import require
from .outcomes import Outcome, plot_comparison
from .output_paths import check_outputs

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


def _path_for(path: str, rank: int, arguments: argparse.Namespace) -> str:
    """Returns the path for one rank's file. With several ranks, the rank goes into the name."""
    return tagged(path, f"rank{rank}") if len(arguments.rank) > 1 else path


def check_all(arguments: argparse.Namespace) -> None:
    for path in arguments.output:
        suffix_for(path, "model")
    named = [*arguments.output, *filter(None, [arguments.plot])]
    paths = [_path_for(path, rank, arguments) for rank in arguments.rank for path in named]
    if arguments.plot:
        _picture_format(arguments.plot)
        require("matplotlib", "--plot")
        paths += [arguments.plot] * (len(arguments.rank) > 1)
    if arguments.report:
        if not arguments.report.lower().endswith((".html", ".htm")):
            raise ValueError(f"{arguments.report}: a report's name must end in .html")
        paths.append(arguments.report)
    if arguments.checkpoint and arguments.checkpoint not in arguments.output:
        paths.append(arguments.checkpoint)
    check_outputs(paths, [*arguments.files, *filter(None, [arguments.entry_weights])])


class Writer:
    """Writes the results, each on its own, so that one which fails does not cost the others.

    Attributes:
        written: the files that are whole.
        failures: a sentence for each that is not.
    """

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self.written: list[str] = []
        self.failures: list[str] = []

    def write(self, path: str, write: Callable[[str], None]) -> None:
        try:
            write(path)
        except Exception as error:  # matplotlib raises all kinds
            reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
            self.failures.append(f"{path} could not be written: {reason}")
        else:
            self.written.append(path)

    def model(self, model: CPModel) -> None:
        for path in self._arguments.output:
            path = _path_for(path, len(model.weights), self._arguments)
            # A checkpoint opens as the model, and saving over it would end the chance to resume.
            if path != self._arguments.checkpoint:
                self.write(path, functools.partial(save, model))
            elif _holds(path, model):
                self.written.append(path)
            else:
                self.write(tagged(path, "model"), functools.partial(save, model))

    def plots(self, outcomes: Sequence[Outcome]) -> None:
        """Draws each rank's components, and with several ranks also how they compare."""
        path = self._arguments.plot
        for outcome in outcomes:
            own_path = _path_for(path, len(outcome.model.weights), self._arguments)
            self.write(own_path, functools.partial(_save_figure, outcome.model.plot))
        if len(self._arguments.rank) > 1:
            self.write(path, functools.partial(_save_figure, lambda: plot_comparison(outcomes)))


def _holds(checkpoint: str, model: CPModel) -> bool:
    """Says whether the checkpoint holds this very model.

    It does not if its last write failed, or if the model has since been extended by a forecast.
    """
    with contextlib.suppress(OSError, ValueError):
        stored = load(checkpoint)
        if isinstance(stored, CPModel):
            return (stored.history, stored._shape) == (model.history, model._shape)
    return False


def _save_figure(draw: Callable[[], Any], path: str) -> None:
    with replacing(path) as temporary:
        draw().savefig(temporary, format=_picture_format(path), dpi=100)
