"""Parts of times, wide tables, transforms, and numbering a new table as a model's."""

import datetime
import math
import pickle
import random
import zoneinfo

import pandas
import pytest
import torch
from reference import entries

import torch_genten as genten

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PARTS = ("hour", "weekday", "date", "week", "month", "year")


def parts_of(cells, part, **options):
    """Each cell's label, and all the labels in their order."""
    table = {"n": range(len(cells)), "t": cells}
    x, labels = genten.from_table(table, ["n", f"t:{part}"], **options)
    return [labels[f"t:{part}"][row] for row in x.indices()[1]], labels[f"t:{part}"]


@pytest.mark.parametrize(
    "spell",
    [
        *(
            lambda moment, form=form: moment.strftime(form)
            for form in (
                "%Y-%m-%d %H:%M:%S",
                "%Y-%m-%dT%H:%M:%S.%f-05:00",
                "%Y/%m/%d %H:%M UTC",
                "%m/%d/%Y %I:%M:%S %p",
                "%m/%d/%y %H:%M",
                "%d.%m.%Y, %H:%M",
                "%d-%b-%y %H:%M",
                "%B %d, %Y %I:%M%p",
                "%a, %d %b %Y %H:%M:%S +0900",
                "%a %b %d %H:%M:%S +0000 %Y",
                "%d/%b/%Y:%H:%M:%S -0700",
                "%Y%m%d %H:%M",
                "%Y%m%d%H",
                "%Y%m%d%H%M",
                "%Y%m%d%H%M%S",
                "%Y%m%dT%H%M%SZ",
                "%Y年%m月%d日 %H:%M",
            )
        ),
        lambda moment: moment,
        lambda moment: float(moment.strftime("%Y%m%d%H%M")),
        lambda moment: (moment - datetime.datetime(1899, 12, 30)) / datetime.timedelta(days=1),
        lambda moment: pandas.Timestamp(moment, tz="Asia/Tokyo"),
        lambda moment: int(moment.replace(tzinfo=datetime.UTC).timestamp()),
        lambda moment: str(int(1000 * moment.replace(tzinfo=datetime.UTC).timestamp())),
    ],
)
def test_parts_of_times_as_written(spell):
    chance, start = random.Random(0), datetime.datetime(2019, 12, 25)
    moments = [start + datetime.timedelta(minutes=chance.randrange(10**6)) for _ in range(200)]
    forms = ("%H", "%a", "%Y-%m-%d", "%G-W%V", "%b", "%Y")
    keys = ("%H", "%u", "%Y-%m-%d", "%G%V", "%m", "%Y")
    for part, form, key in zip(PARTS, forms, keys, strict=True):
        found, labels = parts_of(list(map(spell, moments)), part)
        expected = {moment: moment.strftime(form).removeprefix("0") for moment in moments}
        assert found == [expected[moment] for moment in moments]
        ordered = sorted(moments, key=lambda moment: moment.strftime(key))
        assert labels == list(dict.fromkeys(map(expected.get, ordered)))


def test_ambiguous_dates_are_asked_about():
    cells = ["1/2/2023", "3/2/2023"]
    with pytest.raises(ValueError, match=r"'1/2/2023', which could be 2023-02-01 or 2023-01-02"):
        parts_of(cells, "month")
    assert parts_of(cells, "year")[0] == ["2023", "2023"]
    assert parts_of(cells, "month", date_order="mdy")[0] == ["Jan", "Mar"]
    assert parts_of([*cells, "13/2/2023"], "month")[1] == ["Feb"]
    with pytest.raises(ValueError, match="could be"):
        parts_of(["24-01-13", "24-01-14"], "year")
    table = {"a": ["x", "y"], "t": ["10/2/2023", "9/2/2023"]}
    with pytest.warns(UserWarning, match="gets no timeline.*--date-order"):
        assert genten.from_table(table, ["a", "t"])[1]["t"] == table["t"]
    x, labels = genten.from_table(table, ["a", "t"], date_order="dmy")
    assert (labels["t"], entries(x)[1]) == (["2023-02-09", "2023-02-10"], [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("cells", "part", "message"),
    [
        (["2024-01-01", "soon"], "date", "'soon', which is not a date"),
        (["2024-01-01 10:00", "soon"], "hour", "'soon', which is not a date"),
        (["2024-02-30"], "month", "not a date"),
        (["13/1/2024", "1/13/2024"], "date", "not a date in the order of the others"),
        (["2024-01-01"], "hour", "no time of day"),
        (["25:00"], "hour", "no clock shows"),
        (["10:00"], "weekday", "has no date"),
        (["2024-01"], "weekday", "is a month and has no weekday"),
        ([450], "date", "'450', which is not a date"),
        ([45000], "hour", "no time of day"),
        ([1709539200, 1709539200000], "date", "mixes units: it has 1709539200 among"),
        (["20240304", "1709539200"], "date", "mixes units: it has 20240304 among"),
        ([2024030408, 2024030409, 2024130409], "date", "'2024130409' among times such as"),
        (["2024-01-01"], "day", "no column 't:day'.*may come hour, weekday"),
    ],
)
def test_times_that_cannot_be_read(cells, part, message):
    with pytest.raises(ValueError, match=message):
        parts_of(cells, part)


def test_summer_time_goes_on_after_2037():
    zone = zoneinfo.ZoneInfo("America/New_York")
    moments = [datetime.datetime(2050, month, 1, 0, 30, tzinfo=zone) for month in (1, 7)]
    assert parts_of(moments, "hour")[0] == ["0", "0"]
    assert parts_of(moments, "date")[0] == ["2050-01-01", "2050-07-01"]


@pytest.mark.parametrize(
    ("cells", "mode"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], "t"),
        (["13/01/2024", "01-02-2024"], "t:date"),
        (["2024-11-01", "2024-12-01", "13/01/2024", "14/01/2024"], "t:date"),
    ],
)
def test_dates_in_several_orders_are_doubted(cells, mode):
    with pytest.warns(UserWarning, match="day and month may be swapped"):
        genten.from_table({"n": range(len(cells)), "t": cells}, ["n", mode])


@pytest.mark.parametrize(
    "spell",
    [
        lambda moment: moment,
        lambda moment: moment.astimezone(zoneinfo.ZoneInfo("Asia/Tokyo")),
        lambda moment: int(moment.timestamp()),
        lambda moment: moment.strftime("%Y%m%dT%H%M%SZ"),
        lambda moment: moment.astimezone(zoneinfo.ZoneInfo("Asia/Kolkata")).isoformat(),
        lambda moment: (
            f"{moment.astimezone(zoneinfo.ZoneInfo('America/Lima')):%d %b %Y %I:%M %p %z}"
        ),
        lambda moment: f"{moment - datetime.timedelta(hours=8):%Y-%m-%d %H:%M:%S}-08",
    ],
)
def test_times_on_another_clock(spell):
    chance, start = random.Random(0), datetime.datetime(2036, 1, 1, tzinfo=datetime.UTC)
    moments = [start + datetime.timedelta(minutes=chance.randrange(3 * 10**6)) for _ in range(200)]
    local = [moment.astimezone(zoneinfo.ZoneInfo("Australia/Adelaide")) for moment in moments]
    cells, options = list(map(spell, moments)), {"time_zone": "Australia/Adelaide"}
    assert parts_of(cells, "hour", **options)[0] == [str(moment.hour) for moment in local]
    assert parts_of(cells, "date", **options)[0] == [str(moment.date()) for moment in local]


@pytest.mark.parametrize(
    ("cell", "zone", "message"),
    [
        ("2024-01-01 10:00Z", "Mars/Olympus", "use a name such as"),
        ("2024-01-01 10:00 CST", "UTC", "'CST', which names several zones"),
        ("2024-01-01 10:00", "UTC", "no time that says its zone"),
    ],
)
def test_times_that_cannot_be_moved(cell, zone, message):
    with pytest.raises(ValueError, match=message):
        parts_of([cell], "hour", time_zone=zone)


@pytest.mark.parametrize("form", ["%y%m%d%H", "%y%m%d%H%M", "%d%m%Y%H"])
def test_other_compact_times_are_doubted(form):
    cells = [datetime.datetime(2024, 3, day, 9, 30).strftime(form) for day in (11, 12)]
    with pytest.warns(UserWarning, match="look like [YMDH]+, but were not read so"):
        parts_of(cells, "date")


def test_empty_times_and_midnight():
    with pytest.warns(UserWarning, match="2 empty cells"):
        found, _ = parts_of(["2024-01-01 12:05 AM", None, "2024-01-02", "NA", "1:00 pm"], "hour")
    assert found == ["0", "", "0", "", "13"]


def test_a_name_with_a_colon_wins_and_moments_get_a_hint():
    table = {"t": [f"2024-01-01 {h}:07" for h in range(20)], "t:hour": ["x"] * 20}
    with pytest.warns(UserWarning, match="a row for each of its 20 moments.*t:hour"):
        assert genten.from_table(table, ["t", "t:hour"])[1]["t:hour"] == ["x"]


WIDE = {"country": ["A", "B"], "code": ["a", "b"], "2021": [1, 2], "2020": [3, 4], "2019": [5, 6]}


def test_wide_tables():
    x, labels = genten.from_table(WIDE, ["country"], wide="year")
    assert labels == {"country": ["A", "B"], "year": ["2021", "2020", "2019"]}
    assert x.to_dense().tolist() == [[1, 3, 5], [2, 4, 6]]
    totals = WIDE | {"All": [19, 12]}
    with pytest.warns(UserWarning, match="'All' is unlike the others"):
        genten.from_table(totals, ["country"], wide="year")
    for value in ("2020..2019", [2020, 2019]):
        x, _ = genten.from_table(totals, ["country"], wide="year", value=value)
        assert x.to_dense().tolist() == [[3, 5], [4, 6]]
    with pytest.raises(ValueError, match="wide must name the mode"):
        genten.from_table(WIDE, ["country", "code"], value=[2020, 2019])


OLD = {"user": list("aaabbb"), "film": ["Heat", "Jaws", "Up"] * 2, "v": [5, 1, 0, 0, 1, 5]}
NEW = {"user": list("nnn"), "film": ["Jaws", "Up", "Wall-E"], "v": [1, 5, 2]}  # b's tastes


def tensor_of(table, **options):
    return genten.from_table(table, ["user", "film"], value="v", **options)


def fitted(**options):
    x, labels = tensor_of(OLD, **options)
    return genten.cp_als(x, 2, nonnegative=True, seed=0, labels=labels)


def test_transforms_are_applied_after_merging():
    table = {"user": list("aaab"), "film": list("xxyx"), "v": [1, 2, 4, 0]}
    assert tensor_of(table, log1p=True)[0].values().tolist() == [math.log(4), math.log(5), 0]
    assert tensor_of(table, scale="user")[0].values().tolist() == pytest.approx([0.6, 0.8, 0])
    with pytest.raises(ValueError, match=r"above -1, but \('b', 'x'\) has -1"):
        tensor_of(table | {"v": [1, 2, 4, -1]}, log1p=True)
    with pytest.raises(ValueError, match="scale is 'year', but the modes are"):
        tensor_of(table, scale="year")


def test_a_model_keeps_its_transform(tmp_path):
    model = fitted(log1p=True, scale="film")
    divisors = pytest.approx([math.log(6), math.log(2) * 2**0.5, math.log(6)])
    genten.save(model, tmp_path / "m.safetensors")
    torch.save(model, tmp_path / "m.pt")
    copies = genten.load(tmp_path / "m.safetensors"), torch.load(tmp_path / "m.pt")
    for each in (model, *copies, pickle.loads(pickle.dumps(model)), model.to(torch.float32)):
        assert each.transform == {"log1p": True, "scale": "film", "divisors": divisors}
    assert fitted().transform is None
    with pytest.warns(UserWarning, match="does not record the log1p or scale"):
        genten.save(model, tmp_path / "m.csv")


@pytest.mark.parametrize("options", [{}, {"log1p": True, "scale": "film"}])
def test_a_new_table_is_numbered_as_the_model(options):
    model = fitted(**options)
    with pytest.raises(ValueError, match=r"in 'film', x has other rows.*labels=model\.labels"):
        genten.fold_in(model, tensor_of(NEW)[0], 0)
    lacking = r"labels\['film'\] lacks 1 of the table's \('Wall-E'\), so 1 entries"
    with pytest.warns(UserWarning, match="'user' is new"), pytest.warns(UserWarning, match=lacking):
        y, labels = tensor_of(NEW, labels=model.labels)
    assert labels == {"user": ["n"], "film": ["Heat", "Jaws", "Up"]}
    torch.testing.assert_close(genten.fold_in(model, y, 0), model.factors[0][1:], atol=1e-3, rtol=0)
    known = {name: column[4:] for name, column in OLD.items()}
    assert entries(tensor_of(known, labels=model.labels)[0])[:2] == ((2, 3), [[1, 1], [1, 2]])
    z, _ = tensor_of(known, labels=model.labels | {"user": None})
    assert entries(z) == entries(y)


def test_labels_that_cannot_be_used():
    for labels, message in (
        ({"movie": ["Up"]}, "has the mode 'movie'"),
        ({"film": ["Up", "Up"]}, "a label twice"),
        ({"film": ["up"]}, "none of the table's, such as 'Jaws'"),
    ):
        with pytest.raises(ValueError, match=message):
            tensor_of(NEW, labels=labels)
    with pytest.raises(ValueError, match="does not have the model's log1p"):
        genten.fold_in(fitted(log1p=True), tensor_of(OLD)[0], 0)
