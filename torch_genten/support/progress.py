"""The progress bar of the solvers and of compression."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, NamedTuple, Self, TypeVar

from tqdm import tqdm

from .checks import check_flag

Item = TypeVar("Item")
_open_bars: dict[int, Any] = {}


class Bar(NamedTuple):
    """A progress bar that wraps an iterable.

    If `wanted` is None, it shows only on a terminal or in a notebook, and only after a second.
    """

    wanted: bool | None

    @classmethod
    def from_option(cls, progress: object) -> Self:
        """Makes the bar that a user's `progress` asks for, once that has been checked."""
        return cls(None if progress is None else check_flag("progress", progress))

    def __call__(
        self,
        items: Iterable[Item],
        title: str,
        steps: range | None = None,
        status: Callable[[Item], str] = lambda item: "",
    ) -> Iterator[Item]:
        """Yields the items, and counts them through `steps`, or else up to their number."""
        if not self._shows():
            yield from items
            return
        if steps is None:
            steps = range(len(items) if isinstance(items, Sized) else 0)
        with self._bar(title, initial=steps.start, total=steps.stop or None) as bar:
            for item in items:
                bar.set_postfix_str(status(item), refresh=False)
                yield item
                bar.update()

    def by_size(
        self, items: Iterable[Item], title: str, total: int, size: Callable[[Item], int]
    ) -> Iterator[Item]:
        """Yields the items, and counts their sizes up to `total`, which is 0 if it is not known."""
        if not self._shows():
            yield from items
            return
        with self._bar(title, total=total or None, unit="", unit_scale=True) as bar:
            for item in items:
                yield item
                bar.update(size(item))

    def _shows(self) -> bool:
        # Even a hidden bar makes a lock and a thread, which take longer than a small run.
        on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
        return on_terminal or _is_in_a_notebook() if self.wanted is None else self.wanted

    @contextlib.contextmanager
    def _bar(self, title: str, **options: Any) -> Iterator[Any]:
        # The plain text bar also works in a notebook, and needs no widgets there.
        asked = self.wanted is not None
        with tqdm(desc=title, delay=0 if asked else 1, leave=asked, miniters=0, **options) as bar:
            _open_bars[id(bar)] = bar
            try:
                yield bar
            finally:
                del _open_bars[id(bar)]


def _is_in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def show_that_work_goes_on() -> None:
    """Brings the bars' clocks up to date within a long step, which may be most of a run."""
    for bar in list(_open_bars.values()):
        bar.update(0)
