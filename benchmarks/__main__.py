"""Runs experiments by name, and writes a table and a plot for each."""

import argparse
import os
from pathlib import Path

import torch

from . import (
    answers,
    command,
    completion,
    compression,
    dense,
    disk,
    distributed,
    embedding,
    feedback,
    files,
    forecasts,
    limits,
    models,
    paper,
    penalties,
    poisson,
    runs,
    shared_disk,
    streams,
    training,
    tucker,
    tuning,
)
from .cases import Settings
from .corpora import NAMES, source_of
from .peers.answer import answer, holdout, starts
from .peers.experiment import peers
from .peers.likelihood import likelihood
from .pretrained import experiments as pretrained
from .pretrained import speed
from .report import write
from .workloads import WORKLOADS

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        *(answer, starts, likelihood, peers),
        *(command.command, command.memory),
        *(runs.late, runs.busy, runs.svd, runs.search, holdout),
        *(paper.versions, paper.bandwidth, paper.threads, paper.sorting, paper.frostt),
        *(tuning.algorithms, tuning.ranks, tuning.precision, tuning.growth),
        *(limits.loads, limits.cores),
        *(training.training, embedding.embedding, dense.dense),
        *(models.variants, poisson.poisson, completion.completion, files.loading),
        *(penalties.penalties, feedback.feedback, forecasts.forecasts),
        *(answers.planted, answers.alarms),
        *(disk.disk, disk.capped, disk.billion, shared_disk.shared_disk),
        *(streams.streams, tucker.tucker),
        *(compression.layers, compression.fused, distributed.distributed),
        *(pretrained.language, pretrained.sentences, pretrained.vit, pretrained.resnet),
        *(speed.fast18, speed.fast50, speed.fast_text, speed.frontier),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="experiments:\n" + "\n".join(f"  {n:12}{e.__doc__}" for n, e in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("experiments", nargs="+", choices=EXPERIMENTS, metavar="EXPERIMENT")
    add(
        "--tensors",
        nargs="+",
        default=[],
        help=f".tns files, or {', '.join([*NAMES, *WORKLOADS])}",
    )
    add("--ranks", nargs="+", type=int, default=[], help="in place of the experiment's own")
    add("--device", type=torch.device, default="cpu", help="cpu or cuda; peers stay on the CPU")
    add("--threads", type=int, default=torch.get_num_threads())
    add("--repeats", type=int, default=3)
    add("--seed", type=int, default=0, help="for the generated workloads")
    add("--scale", type=float, default=1.0, help="multiplies the workloads' nonzeros")
    add("--alto", nargs="+", type=Path, default=[], help="ALTO binaries, for 64- and 128-bit keys")
    add("--splatt", type=Path, help="the SPLATT binary")
    add("--pictures", type=Path, help="a folder of photographs, in place of Tux Paint's")
    add("--output", type=Path, default=Path("results"), help="the folder for tables and plots")
    options = vars(parser.parse_args())
    names, output = options.pop("experiments"), options.pop("output")
    settings = Settings(**options)

    for tensor in settings.tensors:
        path, package = source_of(tensor)
        if tensor in NAMES and path is None:
            parser.error(f"{tensor} is counted from the package {package}, which is not installed")
        if tensor not in (*NAMES, *WORKLOADS) and not os.path.isfile(tensor):
            parser.error(f"{tensor} is neither a known tensor nor a file")
    for binary in filter(None, [*settings.alto, settings.splatt]):
        if not os.access(binary, os.X_OK):
            parser.error(f"{binary} is not a program")
    if settings.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU")
    if min(settings.repeats, settings.threads, *settings.ranks) < 1 or settings.scale <= 0:
        parser.error("--repeats, --threads, --ranks and --scale must be positive")

    output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(settings.threads)
    for name in names:
        print(write(name, EXPERIMENTS[name](settings), settings, output), flush=True)


if __name__ == "__main__":
    main()
