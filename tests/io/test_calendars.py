"""`from_table(calendar=True)`."""

import pytest

import torch_genten as genten


def read(times, part="", **options):
    table = {"id": list(range(2020, 2020 + len(times))), "t": times}
    x, labels = genten.from_table(table, ["id", f"t{part}"], calendar=True, **options)
    assert len(labels["id"]) == len(times)
    return labels[f"t{part}"], x.indices()[1].tolist()


@pytest.mark.parametrize(
    ("times", "part", "labels", "rows"),
    [
        (["2024-03-01", "2024-02-28"], "", "2024-02-28 2024-02-29 2024-03-01", [2, 0]),
        (
            ["2024-03-01 10:00", "2024-03-03 09:00"],
            ":date",
            "2024-03-01 2024-03-02 2024-03-03",
            [0, 2],
        ),
        (["2020-12-21", "2021-01-04"], ":week", "2020-W52 2020-W53 2021-W01", [0, 2]),
        (["2020-05-05", "2022-01-01"], ":year", "2020 2021 2022", [0, 2]),
        (["1/30/2024", "2/1/2024"], "", "2024-01-30 2024-01-31 2024-02-01", [0, 2]),
        (["2023-12", "2024-02"], "", "2023-12 2024-01 2024-02", [0, 2]),
        (
            ["2024-01-01", "2024-01-08", "2024-01-22"],
            "",
            "2024-01-01 2024-01-08 2024-01-15 2024-01-22",
            [0, 1, 3],
        ),
        (
            ["2024-01-01", "2024-02-01", "2024-04-01"],
            "",
            "2024-01-01 2024-02-01 2024-03-01 2024-04-01",
            [0, 1, 3],
        ),
        (
            ["2024-01-01T00:00", "2024-01-01T00:30", "2024-01-01T01:30"],
            "",
            "2024-01-01T00:00 2024-01-01T00:30 2024-01-01T01:00 2024-01-01T01:30",
            [0, 1, 3],
        ),
        (["2024-01-01"], "", "2024-01-01", [0]),
    ],
)
def test_every_step_gets_a_row(times, part, labels, rows):
    assert read(times, part) == (labels.split(), rows)


def test_given_labels_win():
    days = ["2024-01-03", "2024-01-01"]
    assert read(days, labels={"t": days}) == (days, [0, 1])


@pytest.mark.filterwarnings("ignore:.*(timeline|empty cells)")
@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["a", "b"], "calendar needs a mode of dates"),
        (["2024-01-01", "2024-01-02", "soon"], "'soon', which has no place"),
        (["01/02/2024", "01/03/2024"], "give date_order"),
        (
            ["2020-01-01 00:00:00", "2024-01-01 00:00:01", "2024-01-01 00:00:02"],
            "would get 126,230,403 rows",
        ),
    ],
)
def test_what_has_no_calendar_is_refused(times, message):
    with pytest.raises(ValueError, match=message):
        read(times)


def test_a_stray_date_gets_a_warning():
    with pytest.warns(UserWarning, match="nothing between 1970-01-01 and 2024-01-01"):
        read(["1970-01-01", "2024-01-01", "2024-01-02"])
