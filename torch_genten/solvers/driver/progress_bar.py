"""The progress bar of a run."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm

from ...results import Record


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, title: str, done: int, total: int
) -> Iterator[Callable[[Record], None]]:
    """Yields a function that shows one more iteration.

    If `wanted` is None, the bar shows only on a terminal, and only if the run takes a while.
    """
    on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    if not (on_terminal if wanted is None else wanted):
        # Even a hidden bar makes a lock and a thread, which take longer than a small run.
        yield lambda record: None
        return
    asked = wanted is not None
    with tqdm(total=total, initial=done, desc=title, delay=0 if asked else 1, leave=asked) as bar:

        def show(record: Record) -> None:
            text = f"loss {record.loss:.6g}" if record.fit is None else f"fit {record.fit:.6g}"
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield show
