"""Has the site show the docstrings' examples as code. `mkdocs.yml` loads this."""

from typing import Any

import griffe


class ExamplesAsCode(griffe.Extension):
    """Griffe recognises `>>>` only under the heading `Examples`, and ours is `Example`."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
