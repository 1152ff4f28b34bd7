"""`compress` by `ratio`, on a language model, a sentence encoder and two image classifiers."""

from ..cases import Settings
from ..report import Table
from . import tasks
from .contest import contest


def language(settings: Settings) -> list[Table]:
    """distilgpt2's blocks against SVDs, calibrated on news"""
    task = tasks.distilgpt2()
    return contest(task, "transformer.h", task.batches(4))


def sentences(settings: Settings) -> list[Table]:
    """all of all-MiniLM-L6-v2 against SVDs, calibrated on news and judged on film reviews"""
    task = tasks.minilm()
    return contest(task, "*", task.batches(16))


def vit(settings: Settings) -> list[Table]:
    """all of a vision transformer against SVDs"""
    task = tasks.vit(settings)
    return contest(task, "*", task.batches(8, 64))


def resnet(settings: Settings) -> list[Table]:
    """all of ResNet-50 against SVDs"""
    task = tasks.resnet50(settings)
    return contest(task, "*", task.batches(8, 64))
