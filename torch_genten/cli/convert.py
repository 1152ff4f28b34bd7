"""`torch-genten convert`."""

import argparse

from ..io import save
from ..results.labels import printable
from .inputs import check_outputs, describe, facts_of, read_input


def run(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output], arguments.files)
    contents = read_input(arguments)
    save(contents.item, arguments.output, labels=contents.labels)
    print(describe(facts_of(contents), arguments))
    print(f"wrote {printable(arguments.output)}")
