"""From a table's entries to a tensor: in memory or on disk, with its repeats merged."""

from collections.abc import Callable
from typing import Any

from ...results.labels import Labels, absent_labels, transform_of, with_reading
from ...results.matching import labels_by_name
from ...support import checks
from ...support.alerts import warn
from ...support.process_group import ONE_PROCESS, ProcessGroup
from ...tensors.coo import Coo, RepeatedCoordinate
from ...tensors.disk.budget import Budget, parse_size
from ...tensors.disk.spool import Spool
from ...tensors.disk.tensor import DiskTensor
from ..contents import Contents
from ..gathering import describe_scratch
from ..shards import own_cells
from ..transforms import Centering, transform
from .alignment import align
from .calendars import with_calendars
from .columns import pyarrow
from .entries import EntryBatches, read_entries
from .request import Request
from .sources import place_of
from .totals import warn_of_totals


def read_table(
    table: Any,
    request: Request,
    budget: Budget,
    announce: Callable[[str], None],
    labels: Any = None,
    group: ProcessGroup = ONE_PROCESS,
) -> Contents:
    """Reads a table into a tensor with merged repeats, in memory or on disk.

    In a group, each process gets the entries of its own cells, and all get the same labels.

    `announce` is called with the scratch folder, if the tensor goes to disk.
    """
    place = place_of(table) if request.stack is None else "the files"
    entries = read_entries(table, request, Spool(budget), group)
    pyarrow().default_memory_pool().release_unused()
    names = [mode.name for mode in entries.modes]
    with group.together():
        if len(set(names)) < len(names):
            raise ValueError(f"a column is used twice among {names}")
    warn_of_totals(place, entries.modes, entries.values if request.has_values else None, group)
    orders = {mode.name: mode.date_order for mode in entries.modes if mode.date_order}
    known = {} if labels is None else labels_by_name(labels, names, "table")
    if request.calendar:
        with group.together():
            entries = entries._replace(modes=with_calendars(entries.modes, known, place))
    if labels is not None:
        entries = entries._replace(modes=align(entries.modes, known, place, group))
    found = {mode.name: mode.labels for mode in entries.modes}

    def name_repeat(error: RepeatedCoordinate) -> ValueError:
        cell = tuple(rows[i] for rows, i in zip(found.values(), error.coordinate, strict=True))
        return ValueError(f"{place}: {error.describe(cell)}")

    item, _, merged = own_cells(
        EntryBatches(entries), budget, None, request.duplicates, announce, group, name_repeat
    )
    if not sum(group.gather(item.nnz)):
        raise ValueError(f"{place} has no row whose labels are all among those given")
    contents = Contents(item, "table", found, merged=merged, notes=[entries.note])
    if orders:
        contents.inferred["date_orders"] = orders
    if entries.decimal:
        contents.inferred["decimal"] = entries.decimal
    return contents


def table_for_user(
    table: Any,
    group: ProcessGroup,
    *,
    labels: Any = None,
    log1p: bool = False,
    scale: str | None = None,
    memory: int | str | None = None,
    duplicates: str | None = None,
    **reading: Any,
) -> tuple[Any, Labels]:
    """Does the work of `from_table`, whose other options make the `Request`."""
    with group.together():
        log1p = checks.check_flag("log1p", log1p)
        budget = Budget.of(
            None if memory is None else parse_size("memory", memory), group.neighbours
        )
        request = Request(duplicates="sum" if duplicates is None else duplicates, **reading)
    group.check_same(vars(request) | {"log1p": log1p, "scale": scale})

    def announce(folder: str) -> None:
        if memory is None:
            warn(describe_scratch(budget, folder))

    contents = read_table(table, request, budget, announce, labels, group)
    assert isinstance(contents.item, Coo | DiskTensor)
    assert contents.labels is not None
    divisors = centering = None
    if recorded := transform_of(labels):
        if (log1p or scale) and (log1p, scale) != (recorded["log1p"], recorded["scale"]):
            raise ValueError("labels bring their own log1p and scale; leave those options out")
        log1p, scale = recorded["log1p"], recorded["scale"]
        same_rows = labels and scale and labels.get(scale) == contents.labels.get(scale)
        divisors = recorded["divisors"] if same_rows else None
        if (center := recorded.get("center")) in contents.labels:
            same_rows = labels.get(center) == contents.labels[center]
            centering = Centering(center, means=recorded["means"] if same_rows else None)
    contents.item, found = transform(
        contents.item, contents.labels, log1p, scale, divisors, group, centering
    )
    x: Any = contents.for_user(summed_unasked=duplicates is None and request.has_values)
    # These are built-in types, so that a saved tensor still opens without this package.
    plain = {name: list(rows) for name, rows in found.items()}
    x._table_labels = plain, transform_of(found), absent_labels(found)
    of_times = {"time_zone": request.time_zone and str(request.time_zone)}
    of_times |= {"date_order": request.date_order}
    of_times["date_orders"] = contents.inferred.get("date_orders")
    return x, with_reading(found, {name: part for name, part in of_times.items() if part})
