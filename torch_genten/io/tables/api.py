"""`from_table`: from labelled rows to a sparse tensor."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ...results.labels import Labels
from ...support.process_group import ONE_PROCESS
from ...tensors import PreparedTensor
from .tensors import table_for_user


def from_table(
    table: Any,
    modes: Sequence[str | int],
    *,
    value: str | int | Sequence[str | int] | None = None,
    duplicates: str | None = None,
    labels: Mapping[str, Iterable[Any] | None] | None = None,
    wide: str | None = None,
    stack: str | None = None,
    skip_missing: bool = False,
    missing_value: float | None = None,
    log1p: bool = False,
    scale: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    calendar: bool = False,
    decimal: str | None = None,
    memory: int | str | None = None,
) -> tuple[Tensor | PreparedTensor, Labels]:
    """Returns a float64 sparse tensor with an entry for each row of a table, and its labels.

    Labels stay as written. They are numbered in sorted order: by value if all in a column are
    numbers, and else by code point. Parts of times are in calendar order. It needs pyarrow.

    Args:
        table: the path of a CSV, Parquet, Arrow, JSON or Excel file, or a pandas, polars or
            pyarrow table, or a dict of columns.
        modes: the columns that become the modes, by name or by number from 1. A column of times
            may add `:hour`, `:weekday`, `:date`, `:week`, `:month` or `:year`.
        value: the column of values. Without one, each row counts 1. With `wide`, it is a list of
            columns or of ranges `"first..last"`, and by default all others that hold numbers.
        duplicates: how rows with the same labels merge: `"sum"`, `"mean"`, `"max"` or `"error"`.
            By default they are summed, and completion warns if that has happened to values.
        labels: for some modes' names, the labels to number their rows by, such as `model.labels`.
            Rows with other labels are left out, with a warning. The model's transform is applied.
        wide: the name of one more mode, the last, whose rows are the columns of values.
        stack: the name of one more mode, the first. `table` is then a list of files, and that mode
            has a row for each.
        skip_missing: leave out the values that are empty or `NA`, which are otherwise refused.
        missing_value: a number that marks a gap, such as -999. Those values are left out.
        log1p: take log(1 + value), after merging.
        scale: a mode, each of whose slices is then divided by its norm.
        header: whether the first row holds names, if all columns are given by number.
        sheet: of a workbook. By default it is the first that has the columns.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/03.
        time_zone: such as `"Europe/Paris"`, on whose clock the parts of times are taken.
        calendar: give a row to every date from the first to the last. The solvers take the slices
            of the dates that the table lacks as unknown, and not as zeros.
        decimal: `"."` or `","`, the decimal mark. The other may then separate thousands.
        memory: as in `prepare`. A tensor that needs more is returned as a prepared one on disk.

    Returns:
        The tensor, and for each mode's name the labels of its rows. Those also carry the record
        of `log1p` and `scale` to a solver's `labels`, and so to `model.transform`.
    """
    return table_for_user(
        table, ONE_PROCESS, labels=labels, log1p=log1p, scale=scale, memory=memory, modes=modes,
        value=value, wide=wide, stack=stack, duplicates=duplicates, skip_missing=skip_missing,
        missing_value=missing_value, header=header, sheet=sheet, date_order=date_order,
        time_zone=time_zone, decimal=decimal, calendar=calendar,
    )  # fmt: skip
