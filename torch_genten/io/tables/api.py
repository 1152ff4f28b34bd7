"""`from_table`: from labelled rows to a sparse tensor."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from torch import Tensor

from ...results.labels import Labels
from ...support.interfaces import Duplicates, Path, TableLike
from ...support.process_group import ONE_PROCESS
from ...tensors import PreparedTensor
from .tensors import table_for_user


def from_table(
    table: TableLike | Sequence[Path],
    modes: Sequence[str | int],
    *,
    value: str | int | Sequence[str | int] | None = None,
    duplicates: Duplicates | None = None,
    labels: Mapping[str, Iterable[object] | None] | None = None,
    wide: str | None = None,
    stack: str | None = None,
    skip_missing: bool = False,
    missing_value: float | None = None,
    log1p: bool = False,
    scale: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    time_zone: str | None = None,
    calendar: bool = False,
    decimal: Literal[".", ","] | None = None,
    memory: int | str | None = None,
) -> tuple[Tensor | PreparedTensor, Labels]:
    """Builds a sparse tensor from a table that has a row for each event or measurement.

    The columns in `modes` become the tensor's modes, and each distinct cell of such a column
    becomes the label of one row of that mode. Labels are text, exactly as written. They are
    numbered in sorted order: by value if all in a column are numbers or intervals, and else by
    code point. Parts of times are in calendar order. This function needs the `tables` extra.

    Args:
        table: A pandas, polars or pyarrow table, a dict of columns, or the path of a file. The
            file may be delimited text such as CSV, JSON Lines, a JSON array of records, Parquet,
            Arrow (Feather) or `.xlsx`. Text may be compressed. Parquet may be a folder of parts,
            in which subfolders such as `year=2024` give columns. With `stack`, `table` is a list
            of paths.
        modes: The columns that become the modes, each by its name or by its number from 1. A name
            may be in any case, and wins over a number. To group a column of times, add `:hour`,
            `:weekday`, `:date`, `:week`, `:month` or `:year` to it, as in `"time:hour"`.
        value: The column that holds the values. With None each row counts 1, which gives a tensor
            of counts. With `wide`, this is a list of columns or of ranges `"first..last"`, and
            None takes all the columns of numbers that are not modes.
        duplicates: How rows with the same labels merge into one entry. `"error"` refuses them.
            None adds them up, as `"sum"` does, but completion then warns if values were added,
            since repeated readings should usually be averaged.
        labels: The labels by which to number the rows of some modes, under those modes' names.
            Pass `model.labels` to make a tensor that matches a fitted model; the transform that
            the model's data had is then applied too. Rows of the table with any other label are
            left out, with a warning. A mode whose labels are None is numbered afresh.
        wide: For a table with many columns of values, such as one for each year, the name of one
            more mode. It comes last, and has a row for each of those columns, in the table's order.
        stack: For a list of files, such as one for each sample, the name of one more mode. It
            comes first, and has a row for each file, labelled by the file's name.
        skip_missing: Whether to leave out the values that are empty or a word such as `NA`, which
            are otherwise refused. A warning says how many there were. Their labels keep their rows.
        missing_value: A number that marks an unknown value, such as 0 or -999. Those values are
            left out, whatever `skip_missing` is.
        log1p: Whether to replace each value by log(1 + value), after repeats have merged.
        scale: The name of a mode. Each of its slices is divided by its norm, after `log1p`, so
            that all weigh the same in a fit.
        header: Whether the first row holds the columns' names. This matters only if all columns
            are given by number. None decides by whether that row is unlike the rows below.
        sheet: The name of the sheet to read from a workbook. None takes the first sheet that has
            the columns.
        date_order: The order of day, month and year in dates such as 01/02/03. None works it out
            from the column. If it is given, a plain column of such dates is rewritten in ISO form.
        time_zone: The zone on whose clock times are grouped into hours and dates, such as
            `"Europe/Paris"`. None takes each time as it is written.
        calendar: Whether each mode of dates gets a row for every date from its first to its last,
            and not only for those that occur. The solvers take the slices of the dates that the
            table lacks as unknown, and not as zeros.
        decimal: The decimal mark of the values. The other mark, a blank or an apostrophe may then
            separate thousands. None works the mark out from the values.
        memory: How much memory reading and a later fit may take, as a number of bytes or as text
            such as `"4GB"`. A tensor that needs more goes to a scratch file on disk. None allows
            all that the machine has.

    Returns:
        The tensor and its labels. The tensor is a coalesced sparse COO tensor in float64. It is a
            `PreparedTensor` instead if it went to disk, or has 2**63 cells or more. The labels are
            a dict from each mode's name to the list of its rows' labels. They also carry the record
            of `log1p` and `scale`, which reaches `model.transform` through a solver's `labels`.

    Raises:
        ValueError: If a column is absent or is used twice, a value or a time cannot be read, the
            table has no rows, the file is damaged or is no table, rows repeat under
            `duplicates="error"`, or an option has a wrong value or does not suit the table.
        TypeError: If `table` is neither a table nor a path, `modes` is one string and not a list,
            or an option has a wrong type.
        OSError: If the file cannot be opened, or the disk has no room for a scratch file.
        ImportError: If pyarrow is not installed, or for a workbook openpyxl.

    Example:
        >>> ratings = {"user": ["bo", "ann", "ann"], "film": ["Up", "Up", "007"], "n": [3, 4, 5]}
        >>> x, labels = genten.from_table(ratings, ["user", "film"], value="n")
        >>> labels["user"], labels["film"]
        (['ann', 'bo'], ['007', 'Up'])
        >>> x.to_dense().tolist()
        [[5.0, 4.0], [0.0, 3.0]]
    """
    return table_for_user(
        table, ONE_PROCESS, labels=labels, log1p=log1p, scale=scale, memory=memory, modes=modes,
        value=value, wide=wide, stack=stack, duplicates=duplicates, skip_missing=skip_missing,
        missing_value=missing_value, header=header, sheet=sheet, date_order=date_order,
        time_zone=time_zone, decimal=decimal, calendar=calendar,
    )  # fmt: skip
