"""Runs a command, and turns a user's mistake into one line of text."""

import errno
import os
import sys
import warnings
from collections.abc import Sequence

import torch

from _torch_genten_startup.arguments import INTERRUPTED, TERMINATED, make_parser

from .. import __version__
from ..distributed.processes import PeerLost, is_in_every_process
from ..kernels import describe_kernels
from ..support.machine import cpu_quota
from ..support.memory import describe_lack, is_out_of_memory
from . import convert, cp, info, update
from .messages import WARNINGS_SHOWN, show_error, show_warning
from .termination import Termination

_COMMANDS = {"cp": cp.run, "update": update.run, "info": info.run, "convert": convert.run}


def main(argv: Sequence[str] | None = None) -> int:
    parser = make_parser()
    arguments = parser.parse_args(argv)
    termination = Termination()
    try:
        with termination, warnings.catch_warnings():
            warnings.showwarning = show_warning
            WARNINGS_SHOWN.clear()
            _respect_cpu_quota()
            if arguments.version:
                print(f"torch-genten {__version__} (torch {torch.__version__})")
                print(f"kernels: {describe_kernels()}")
            elif arguments.command is None:
                parser.error("give a command, such as: torch-genten cp FILE --rank 16")
            else:
                _COMMANDS[arguments.command](arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        return TERMINATED if termination.has_come else INTERRUPTED
    except Exception as error:
        return _report(error)
    return 0


def _respect_cpu_quota() -> None:
    """Limits torch's threads to a container's CPU quota.

    Torch starts a thread for each core of the host, and threads beyond the quota stall each other.
    """
    quota = cpu_quota()
    if quota and quota < torch.get_num_threads() and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(quota)


def _report(error: Exception) -> int:
    """Prints one line, and returns the exit status. A fault of our own is raised again."""
    if is_out_of_memory(error):
        return show_error(describe_lack(error), from_every_process=not is_in_every_process(error))
    if isinstance(error, PeerLost):
        return show_error(str(error), from_every_process=True)
    if isinstance(error, OSError):
        if _is_closed_pipe(error):
            # Python flushes standard output once more as it exits, which would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        return show_error(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    if isinstance(error, ValueError | OverflowError | ImportError):
        return show_error(str(error))
    raise error


def _is_closed_pipe(error: OSError) -> bool:
    on_windows = os.name == "nt" and error.errno == errno.EINVAL and not error.filename
    return on_windows or isinstance(error, BrokenPipeError)
