"""Parses the command line, and turns a user's mistake into one line of text."""

import argparse
import sys
from collections.abc import Sequence

import torch

from .. import __version__
from ..ops.backend import describe_kernels
from . import cp

_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-genten", description="Sparse CP tensor decomposition."
    )
    parser.add_argument(
        "--version", action="store_true", help="show the version and the kernels in use"
    )
    cp.add_command(parser.add_subparsers(dest="command", metavar="COMMAND").add_parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    try:
        if arguments.version:
            print(f"torch-genten {__version__} (torch {torch.__version__})")
            print(f"kernels: {describe_kernels()}")
        elif arguments.command is None:
            parser.error("give a command, such as: torch-genten cp FILE --rank 16")
        else:
            arguments.run(arguments)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ValueError, OverflowError, MemoryError, ImportError) as error:
        return _fail(str(error))
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0


def _fail(message: str) -> int:
    print(f"torch-genten: error: {message}", file=sys.stderr)
    return 1
