"""`torch-genten convert`."""

import argparse

from ..io import save
from ..results.labels import printable
from ..tensors.disk.tensor import DiskTensor
from .facts import describe, facts_of
from .inputs import read_input
from .output_paths import check_outputs


def run(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output], arguments.files)
    contents = read_input(arguments)
    item = contents.for_user() if isinstance(contents.item, DiskTensor) else contents.item
    save(item, arguments.output, labels=contents.labels)
    print(describe(facts_of(contents), arguments))
    print(f"wrote {printable(arguments.output)}")
