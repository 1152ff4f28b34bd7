"""A program that reads a NetCDF file's variables, and sends them to the process that started it.

It imports nothing of the package. It sends the array that is wanted, or the only one with the most
dimensions, and None for each of the others.
"""

import importlib
import os
import pickle
import sys
from typing import Any


def _read(library: str, path: str, wanted: str | None) -> dict[str, Any]:
    # An absolute path cannot be taken for the address of a server.
    options = {"decode_coords": "all", "decode_timedelta": False}
    with importlib.import_module(library).open_dataset(os.path.abspath(path), **options) as dataset:
        arrays = {str(name): array for name, array in dataset.data_vars.items()}
        most = max((array.ndim for array in arrays.values()), default=0)
        largest = [name for name, array in arrays.items() if array.ndim == most]
        chosen = wanted or (largest[0] if len(largest) == 1 else None)
        return {name: array.load() if name == chosen else None for name, array in arrays.items()}


def main(library: str, path: str, wanted: str | None = None) -> None:
    """Writes the variables, or the text of an error."""
    answer: dict[str, Any] | str
    try:
        answer = _read(library, path, wanted)
    except Exception as error:  # xarray's engines raise all kinds
        answer = str(error).partition("\n")[0] or type(error).__name__
    pickle.dump(answer, sys.stdout.buffer, protocol=5)


if __name__ == "__main__":
    main(*sys.argv[1:])
