"""Progress bars for the steps of compression."""

from collections.abc import Iterable, Sized
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


class Bar:
    """Wraps the items of each step. With `shown=None`, a bar appears on a terminal."""

    def __init__(self, shown: bool | None) -> None:
        self._disable = None if shown is None else not shown

    def __call__(self, items: Iterable[Item], text: str) -> Iterable[Item]:
        total = len(items) if isinstance(items, Sized) else None
        with tqdm(desc=text, total=total, leave=False, disable=self._disable) as bar:
            for item in items:
                yield item
                bar.update()
