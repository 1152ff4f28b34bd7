"""The command line's grammar. It is parsed before torch is imported, so `--help` is instant."""

import argparse
import io
import math
import sys
from typing import Any, NoReturn

# The exit status after Ctrl-C.
INTERRUPTED = 130
# The exit status after SIGTERM.
TERMINATED = 143


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-genten: error: {' '.join(message.split())} (see {self.prog} --help)\n")


def _positive(text: str) -> int:
    if not (text.strip().isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _count(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def _positives(text: str) -> list[int]:
    return [_positive(part) for part in text.split(",")]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _strength(text: str) -> float:
    try:
        strength = float(text)
    except ValueError:
        strength = math.nan
    if not 0 <= strength < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of at least 0")
    return strength


def _l1(text: str) -> tuple[str, dict[str, Any]]:
    mode, equals, strength = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not MODE=STRENGTH, such as place=0.5")
    return mode, {"strength": _strength(strength)}


def _smooth(text: str) -> tuple[str, dict[str, Any]]:
    first, *others = _names(text)
    mode, settings = _l1(first) if "=" in first else (first, {})
    for setting in others:
        if setting == "cyclic":
            settings["cyclic"] = True
        elif setting.startswith("period="):
            settings["period"] = _positive(setting.removeprefix("period="))
        else:
            raise argparse.ArgumentTypeError(f"{setting!r} is neither period=ROWS nor cyclic")
    return mode, settings


def _without_settings(mode: str) -> tuple[str, dict[str, Any]]:
    return mode, {}


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tables").add_argument
    add(
        "--modes",
        type=_names,
        metavar="A,B,…",
        help="read a table; these columns, by name or by number from 1, are the modes. "
        "A column of times may add :hour, :weekday, :date, :week, :month or :year",
    )
    add("--value", metavar="COLUMN", help="the column of values (default: each row counts 1)")
    add(
        "--wide",
        metavar="NAME",
        help="make a mode of this name from the other columns of numbers, "
        "or from those in --value A,B or --value FIRST..LAST",
    )
    add("--stack", metavar="NAME", help="make a mode of this name, with a row for each file")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row holds names, if the columns are given by number",
    )
    add(
        "--sheet",
        metavar="NAME",
        help="the sheet of a workbook to read (default: the first that has the columns)",
    )
    add(
        "--date-order",
        choices=("dmy", "mdy", "ymd"),
        help="the order of day, month and year in dates such as 01/02/03 (default: inferred)",
    )
    add("--time-zone", metavar="NAME", help="group times on this clock, such as Europe/Paris")
    add(
        "--calendar",
        action="store_true",
        default=None,
        help="give a row to every date from the first to the last; "
        "those that the table lacks are unknown, and not zeros",
    )
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal point or comma; the other may then separate thousands",
    )

    add = parser.add_argument_group("reading").add_argument
    add("--variable", metavar="NAME", help="the array to read from a .mat, .npz or NetCDF file")
    add(
        "--index-base",
        type=int,
        choices=(0, 1),
        help="the number that the file gives to a mode's first row (default: from the file)",
    )
    add(
        "--shape",
        type=_positives,
        metavar="I,J,…",
        help="the shape of a sparse tensor (default: from its header or its largest indices)",
    )
    add(
        "--duplicates",
        choices=("sum", "mean", "max", "error"),
        help="how repeated coordinates merge (default: sum, or error with --complete)",
    )
    add("--skip-missing", action="store_true", help="leave out the values that are empty or NA")
    add(
        "--missing-value",
        type=float,
        metavar="V",
        help="a number that marks a gap, such as 0 or -999; fit the rest with --complete",
    )
    add("--log1p", action="store_true", help="replace each value by log(1 + value)")
    add("--scale", metavar="MODE", help="divide each slice of this mode by its norm")
    add(
        "--dtype",
        choices=("float32", "float64"),
        help="the dtype of the values and of the fit (default: float64, or as stored)",
    )


def _add_knowledge(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("penalties, each of which may be repeated").add_argument
    for flag, parse, metavar, summary in [
        ("--l1", _l1, "MODE=STRENGTH", "set the small entries of this mode's factor to zero"),
        (
            "--smooth",
            _smooth,
            "MODE[=STRENGTH][,period=ROWS][,cyclic]",
            "keep each row close to its neighbours, as in time:date,period=7; "
            "without a strength, one is learned",
        ),
        ("--simplex", _without_settings, "MODE", "make each column a distribution"),
        ("--unimodal", _without_settings, "MODE", "give each column a single peak"),
    ]:
        add(flag, type=parse, action="append", default=[], metavar=metavar, help=summary)

    add = parser.add_argument_group("for least squares only").add_argument
    add("--center", metavar="MODE", help="subtract from each slice of this mode its mean")
    add("--tied", type=_names, metavar="A,B", help="give these modes one factor, as for a graph")
    add(
        "--entry-weights",
        metavar="SOURCE",
        help="a weight for each entry: a column of the table, or for a tensor a second file",
    )
    add(
        "--unstored-weight",
        type=_strength,
        metavar="WEIGHT",
        help="the weight of the cells without an entry, which are zeros (default: 1)",
    )


def _add_cp(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="a table, or a tensor in one file or several"
    )
    parser.add_argument(
        "--rank",
        type=_positives,
        required=True,
        metavar="R[,R…]",
        help="the number of components; several are compared",
    )
    _add_input(parser)

    add = parser.add_argument_group("the model").add_argument
    add("--nonnegative", action="store_true", help="keep the factors non-negative")
    add(
        "--complete",
        action="store_true",
        help="take the cells that are absent, empty or NA as unknown, and not as zeros",
    )
    losses = ("gaussian", "poisson", "bernoulli", "bernoulli-logit", "gamma", "rayleigh")
    add(
        "--loss",
        choices=losses,
        default="gaussian",
        metavar="LOSS",
        help=f"one of {', '.join(losses)} (default: gaussian, which is least squares)",
    )
    add(
        "--l2",
        type=float,
        help="the strength of the penalty on the factors' squares "
        "(default: 0, or learned for --complete with least squares)",
    )
    add(
        "--holdout",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="keep this share of the entries out, report their error, and stop when it is least",
    )

    _add_knowledge(parser)

    add = parser.add_argument_group("the run").add_argument
    add(
        "--max-iter",
        type=_positive,
        metavar="N",
        help="the most iterations to run (default: 100, or 200 with --complete or --loss)",
    )
    add("--tol", type=float, help="stop when the fit or loss changes by less than this share of it")
    add("--seed", type=int, help="makes the run repeatable, at some cost in speed on a GPU")
    add(
        "--init",
        choices=("auto", "random", "svd"),
        default="auto",
        help="how the factors start (default: auto, which searches for a good start)",
    )
    add(
        "--restarts",
        type=_positive,
        metavar="N",
        help="keep the best of N starts (default: 1, or 3 for several ranks)",
    )
    add(
        "--refine",
        type=_count,
        default=0,
        metavar="N",
        help="after fitting, try N times to replace the weakest components, for a better fit",
    )
    add("--no-accelerate", action="store_true", help="run plain ALS, without extrapolation")
    add("--checkpoint", metavar="FILE", help="save the run to this .safetensors file as it goes")
    add("--resume", action="store_true", help="continue from the checkpoint")
    add("--device", default="cpu", help="where to compute: cpu, cuda or cuda:N (default: cpu)")
    add(
        "--threads",
        type=_positive,
        metavar="N",
        help="the number of CPU threads (default: torch's, within any CPU quota)",
    )
    add(
        "--memory",
        metavar="SIZE",
        help="the memory that the run may take, such as 4GB; a tensor that needs more goes to a "
        "scratch file in TMPDIR (default: all that the machine has)",
    )
    add(
        "--algorithm",
        choices=("auto", "blocked", "permuted", "packed"),
        default="auto",
        help="the layout of a sparse tensor, for least squares (default: auto)",
    )
    add(
        "--timeout",
        type=_positive,
        default=600,
        metavar="SECONDS",
        help="under torchrun, how long to wait for another process (default: 600)",
    )

    add = parser.add_argument_group("results").add_argument
    add(
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help="save the model as .safetensors or .ktensor, or its factors as .csv; may be repeated",
    )
    add(
        "--forecast",
        type=_positive,
        metavar="STEPS",
        help="forecast this many rows past the end of the mode that has --smooth",
    )
    add("--plot", metavar="FILE", help="draw the components, as .png, .svg, .pdf or .jpg")
    add("--report", metavar="FILE", help="write the findings as one .html page")
    add(
        "--top",
        type=_positive,
        default=5,
        metavar="N",
        help="the most labels to print for each mode (default: 5)",
    )
    add("--json", action="store_true", help="print one JSON object, and no text")


def _add_update(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model", metavar="MODEL", help="a model that cp --output saved; the updated one replaces it"
    )
    add("files", nargs="+", metavar="FILE", help="the new slices, read as the model's input was")
    add("--mode", help="the mode that grows (default: as last time, or the one with new labels)")
    add(
        "--forget",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="multiply the weight of all older slices by this (default: 1)",
    )
    add("--output", metavar="FILE", help="write the updated model here, and leave MODEL as it is")
    add("--device", default="cpu", help="where to compute: cpu, cuda or cuda:N (default: cpu)")
    add("--json", action="store_true", help="print one JSON object, and no text")
    _add_input(parser)


def make_parser() -> argparse.ArgumentParser:
    """Returns the command's parser, and makes standard output ready for whatever it prints."""
    # On Windows, output that goes to a file or a pipe is in an encoding with few characters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _Parser(prog="torch-genten", description="Sparse CP tensor decomposition.")
    parser.add_argument(
        "--version", action="store_true", help="show the version and the kernels in use"
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> Any:
        return commands.add_parser(name, help=summary, description=summary)

    _add_cp(command("cp", "fit a CP model"))
    _add_update(command("update", "append new slices to a model, and refit it"))

    info = command("info", "describe a file, and the memory that a run on it would need")
    info.add_argument("files", nargs="+", metavar="FILE", help="a tensor, a table or a model")
    info.add_argument(
        "--rank",
        type=_positive,
        default=16,
        metavar="R",
        help="the rank for which the memory is estimated (default: 16)",
    )
    info.add_argument("--json", action="store_true", help="print one JSON object, and no text")
    _add_input(info)

    convert = command("convert", "write a tensor, table or model in another format")
    convert.add_argument("files", nargs="+", metavar="IN", help="a tensor, a table or a model")
    convert.add_argument(
        "output",
        metavar="OUT",
        help="the file to write; its ending chooses the format: .safetensors, or "
        ".tns, .sptensor, .tensor, .ktensor or .csv, which may add .gz",
    )
    _add_input(convert)
    return parser
