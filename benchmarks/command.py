"""The command on a shuffled `.tns` file, against the peers' programs: its time and its memory."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from torch_genten.io.text.numbers import write_lines

from .cases import CORPUS_ROWS, FROSTT_LIKE, Case, Row, Settings
from .peers.process import ProgramFailed, run_program
from .report import Table, lead
from .timing import Sample, Side, clocked, interleave

_COMMAND = Path(sys.executable).with_name("torch-genten")


def _files(settings: Settings, rows: Sequence[Row]) -> Iterator[tuple[Case, Path]]:
    for case in map(Case.shuffled, settings.cases(rows)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "x.tns")
            with open(path, "wb") as file:  # `save` would sort the lines
                write_lines(file, case.coo.values[:, None], case.coo.indices)
            yield case, path


def _ours(path: Path, rank: int) -> list[object]:
    return [_COMMAND, "cp", path, "--rank", rank]


def _splatt(path: Path, rank: int, settings: Settings) -> list[object]:
    if not settings.splatt:
        raise SystemExit("this experiment needs --splatt")
    # Ours writes no file unless it is asked to, so neither does SPLATT.
    return [settings.splatt.resolve(), "cpd", path, "-r", rank, "--nowrite"]


def command(settings: Settings) -> list[Table]:
    """torch-genten cp against splatt cpd on a .tns file, with no flag but the rank"""

    def side(words: Sequence[object]) -> Side:
        return clocked(lambda: run_program(words, settings.threads))

    ratios = {"SPLATT / ours": lambda times: times["SPLATT"] / times["torch-genten"]}
    table = Table("The whole command", "seconds", ratios=ratios)
    for case, path in _files(settings, CORPUS_ROWS[:1]):
        sides = {
            "torch-genten": side(_ours(path, case.rank)),
            "SPLATT": side(_splatt(path, case.rank, settings)),
        }
        table.rows[case.label] = interleave(sides, settings.repeats, rtol=None)
    return [table]


def memory(settings: Settings) -> list[Table]:
    """the command's peak memory beyond importing torch, against the peers' programs"""

    def peak(words: Sequence[object]) -> float:
        return run_program(words, settings.threads)[1] / 1e6

    table = Table("Peak memory", "MB", ratios={"better peer / ours": lead})
    torch_alone = peak([sys.executable, "-c", "import torch"])
    for case, path in _files(settings, [*CORPUS_ROWS, ("uniform", 16), *FROSTT_LIKE]):
        alto = []
        for program in settings.alto:
            # The build with 64-bit keys refuses large shapes.
            with contextlib.suppress(ProgramFailed):
                alto.append(
                    peak([program.resolve(), "-i", path, "-l", "als", "-r", case.rank, "-m", 1])
                )
        # The peers hold all their memory from the first iteration on, and we may not.
        table.rows[case.label] = {
            "torch-genten": Sample([peak(_ours(path, case.rank)) - torch_alone]),
            "ALTO": Sample([min(alto)]) if alto else "absent",
            "SPLATT": Sample([peak([*_splatt(path, case.rank, settings), "-i", 1])]),
        }
    return [table]
