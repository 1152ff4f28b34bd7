"""The progress bar of the solvers and of compression."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import NamedTuple, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


class Bar(NamedTuple):
    """If `wanted` is None, a bar shows only on a terminal, and only after a second."""

    wanted: bool | None

    def __call__(
        self,
        items: Iterable[Item],
        title: str,
        steps: range | None = None,
        status: Callable[[Item], str] = lambda item: "",
    ) -> Iterator[Item]:
        """Yields the items, and counts them through `steps`, or else up to their number."""
        on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
        if not (on_terminal if self.wanted is None else self.wanted):
            # Even a hidden bar makes a lock and a thread, which take longer than a small run.
            yield from items
            return
        if steps is None:
            steps = range(len(items) if isinstance(items, Sized) else 0)
        asked = self.wanted is not None
        style = {"desc": title, "delay": 0 if asked else 1, "leave": asked}
        with tqdm(initial=steps.start, total=steps.stop or None, **style) as bar:
            for item in items:
                bar.set_postfix_str(status(item), refresh=False)
                yield item
                bar.update()
