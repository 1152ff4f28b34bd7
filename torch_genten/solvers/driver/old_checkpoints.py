"""Keeps the file that a new run's checkpoint would replace, since `resume` is easy to forget."""

import os

from ...io.binary.own_format import open_binary, unpack_json
from ...support.alerts import warn

# Up to two old checkpoints are kept, under these tags, so that a job which is restarted again and
# again cannot push out the checkpoint of a long run.
_TAGS = ("old1", "old2")


def set_aside(path: str) -> None:
    """Renames the file at `path`, if there is one. It takes a free place, or the shorter run's."""
    target = os.path.realpath(path)
    if not os.path.isfile(target) or not os.path.getsize(target):
        return
    stem, ending = os.path.splitext(target)
    kept = min((f"{stem}.{tag}{ending}" for tag in _TAGS), key=_progress)
    os.replace(target, kept)
    warn(
        f"{path} existed, and the run has started afresh, so that file is now {kept}. To go on "
        "from it, name it as the checkpoint, with resume=True or --resume"
    )


def _progress(path: str) -> tuple[int, ...]:
    """Returns the start and the iteration that a checkpoint has reached. No file is the least."""
    if not os.path.exists(path):
        return ()
    try:
        with open_binary(path) as (file, _, _):
            fields = unpack_json(file.get_tensor("checkpoint"))
            return int(fields["restart"]), len(fields["history"])
    except (OSError, ValueError):
        return 0, 0
