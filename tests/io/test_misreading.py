"""Ordinary tables that are easily misread, or refused without need."""

import numpy as np
import pytest

import torch_genten as genten

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def run(text, modes=("a", "b"), **options):
        (tmp_path / "t").write_text(text, encoding="utf-8")
        x, labels = genten.from_table(tmp_path / "t", modes, **options)
        return x.values().tolist(), labels

    return run


@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize("last", [11, 90])
def test_stray_quotes_that_enclose_rows(read, column, last):
    rows = [[f"u{k}", f"i{k % 7}", "ok"] for k in range(100)]
    rows[10][column], rows[last][column] = '"great', 'size 12"'
    text = "a,b,note\n" + "".join(",".join(row) + "\n" for row in rows)
    with pytest.warns(UserWarning, match=f"{last - 9} lines between the quotes .* as one cell"):
        read(text)
    with pytest.warns(UserWarning, match="quotes were read as text"):
        assert sum(read(text.replace(",", "\t"))[0]) == 100


def test_true_cells_of_several_lines_are_quiet(read):
    text = 'a,b,note\nx,p,"Dear all,\nthanks"\ny,p,"so\none, two, three"\nz,q,"a\n\nb"\n'
    assert read(text)[0] == [1, 1, 1]


@pytest.mark.parametrize(
    "text", ["Report\nUser,WHEN,N\nx,2024-03-04,2\n", '{"User": "x", "WHEN": "2024-03-04", "N": 2}']
)
def test_names_in_another_case(read, text):
    labels = {"user": ["x"], "when:year": ["2024"]}
    assert read(text, ["user", "when:year"], value="n") == ([2], labels)


def test_names_that_differ_only_in_case(read):
    assert read("Id,ID,b\nx,y,z\n", ["ID", "b"])[1]["ID"] == ["y"]
    with pytest.raises(ValueError, match="'id' could be any of 'Id', 'ID'"):
        read("Id,ID,b\nx,y,z\n", ["id", "b"])


def values_of(read, cells, delimiter=",", **options):
    rows = (delimiter.join(["x", str(n), f'"{cell}"']) for n, cell in enumerate(cells))
    return read("\n".join([delimiter.join("abv"), *rows]), value="v", **options)[0]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "cells",
    [
        {"1,300.25": 1300.25, "1,250": 1250, "7": 7},
        {"1.300,25": 1300.25, "1.250": 1250, "0,5": 0.5},
        {"1,300,000": 1.3e6, "2,000": 2000, "12,34,567": 1234567},
        {"1 300": 1300, "1'200": 1200, "4\xa0000": 4000},
        {"\u22125": -5, "(12.5)": -12.5, "1e\u22122": 0.01},
        {"$5": 5, "-$1,200.50": -1200.5, "($3)": -3, "$ (4)": -4, "$-2": -2},
        {"1.200,50 €": 1200.5, "(3,5 €)": -3.5, "-2\xa0€": -2},
    ],
)
def test_numbers_as_people_write_them(read, cells, delimiter):
    assert values_of(read, cells, delimiter) == list(cells.values())


def test_what_else_shows_that_a_comma_separates_thousands(read):
    assert values_of(read, ["1,300", "2.5"]) == [1300, 2.5]
    assert values_of(read, ["£1,300"]) == [1300]


@pytest.mark.parametrize(
    "cells", [["1,300.25", "1.300,25"], ["1,300.25", "0,125"], ["(-5)"], ["5$5"], ["(5"], ["3 4"]]
)
def test_numbers_that_stay_refused(read, cells):
    with pytest.raises(ValueError, match="not a finite number"):
        values_of(read, cells)


def test_values_that_are_doubted(read):
    with pytest.warns(UserWarning, match="1,250 was read with a decimal comma"):
        assert values_of(read, ["1,250", "900", "12,000"], ";") == [1.25, 900, 12]
    with pytest.warns(UserWarning, match=r"the values are in '\$', '€'"):
        values_of(read, ["$1", "2€"])


def test_no_column_of_a_wide_table_is_dropped_in_silence(read):
    text = 'a,2020,2021\nx,100,"1,300"\ny,300,"1,700"\n'
    with pytest.raises(ValueError, match=r"'1,300'.*--decimal"):
        read(text, ["a"], wide="year")
    assert read(text.replace("100", "0.5"), ["a"], wide="year")[0] == [0.5, 1300, 300, 1700]
    with pytest.warns(UserWarning, match="'2021' holds no numbers, and was left out"):
        read("a,2020,2021\nx,1,five\n", ["a"], wide="year")
    for cell in ("5%", "<0.1", "3 kg"):
        with pytest.warns(UserWarning, match="'feb' holds no numbers"):
            read(f"a,jan,feb\nx,1,{cell}\n", ["a"], wide="month")


def report(slices):
    rows = (f"{a},{b},{value:.1f}\n" for a, row in slices.items() for b, value in enumerate(row))
    return "a,b,v\n" + "".join(rows)


@pytest.mark.parametrize("seed", range(3))
def test_totals_under_any_name(read, seed):
    towns = np.random.default_rng(seed).lognormal(6, 1, (9, 4))
    parts = [{f"town {k}": towns[k] for k in run} for run in (range(2), range(2, 6), range(6, 9))]
    regions = [{f"Land {n}": sum(part.values())} for n, part in enumerate(parts)]
    whole = {"Insgesamt": towns.sum(0)}
    after = [each for pair in zip(parts, regions, strict=True) for each in pair]
    for blocks in ([whole, *parts], after, after[::-1], [*after, whole]):
        slices = {name: row for block in blocks for name, row in block.items()}
        for modes in ("ab", "ba"):
            with pytest.warns(UserWarning, match="in 'a', the values of '(Land|Insgesamt)"):
                read(report(slices), list(modes), value="v")


def test_subtotals_by_name_and_names_that_are_none(read):
    with pytest.warns(UserWarning, match="the label 'East Total'"):
        read("a,b\nEast,p\nEast Total,p\n")
    with pytest.warns(UserWarning, match=r"the label 'Ost \(Summe\)'"):
        read("a,b,v\nOst,p,1\nOst,q,2\nOst (Summe),r,3\nWest,p,4\nWest (Summe),r,4\n", value="v")
    assert read("a,b\nTotal Recall,p\nUp,p\n")[0] == [1, 1]


@pytest.mark.parametrize("shape", [(30, 2), (500, 3), (8, 8)])
def test_values_without_totals_are_quiet(read, shape):
    for seed in range(20):
        chance = np.random.default_rng(seed)
        skewed = chance.lognormal(5, 2, (shape[0], 1)) * chance.uniform(0.8, 1.2, shape)
        for table in (chance.poisson(2, shape), skewed):
            assert len(read(report(dict(enumerate(table))), value="v")[0]) == table.size


def test_a_day_that_equals_the_sum_of_others_is_no_subtotal(read):
    week = [1, 1, 1, 1, 2, 4, 3]
    days = {f"2024-01-{day + 1:02}": np.array([5, 7, 9]) * week[day % 7] for day in range(28)}
    assert len(read(report(days), value="v")[0]) == 84


def test_completion_warns_of_readings_that_were_summed_unasked(tmp_path):
    table = {"day": [3, 3, 3, 4, 4], "hour": [1, 1, 2, 1, 2], "temp": [52, 50, 49, 55, 54]}
    (tmp_path / "t").write_text("1 1 52\n1 1 50\n1 2 49\n2 1 55\n")
    for make in (
        lambda **rule: genten.from_table(table, ["day", "hour"], value="temp", **rule)[0],
        lambda **rule: genten.prepare(genten.load(tmp_path / "t", **rule)),
    ):
        with pytest.warns(UserWarning, match="1 repeated readings were added"):
            genten.cp_complete(make(), 1, l2=0)
        genten.cp_complete(make(duplicates="sum"), 1, l2=0)
        genten.gcp(make(), 1)
    genten.cp_complete(genten.from_table(table, ["day", "hour"])[0], 1, l2=0)


def test_a_missing_value_needs_values(read):
    with pytest.raises(ValueError, match="so name their column"):
        read("a,b,v\nx,p,0\n", missing_value=0)
