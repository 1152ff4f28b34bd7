"""The command's warnings and errors, each a line on standard error."""

import os
import sys

from ..results.labels import printable

# The warnings that the running command has shown. Its report repeats them.
WARNINGS_SHOWN: list[str] = []


def under_torchrun() -> bool:
    named = all(name in os.environ for name in ("RANK", "MASTER_ADDR"))
    return named and os.environ.get("WORLD_SIZE", "1") != "1"


def show_warning(message: object, *_: object, **__: object) -> None:
    WARNINGS_SHOWN.append(str(message))
    _say("warning", str(message), from_every_process=False)


def show_note(message: str) -> None:
    _say("note", message, from_every_process=False)


def show_error(message: str, *, from_every_process: bool = False) -> int:
    """Prints an error, and returns the exit status for it."""
    _say("error", message, from_every_process)
    return 1


def _say(kind: str, message: str, from_every_process: bool) -> None:
    if from_every_process or not under_torchrun() or os.environ["RANK"] == "0":
        print(f"torch-genten: {kind}: {printable(message)}", file=sys.stderr, flush=True)
