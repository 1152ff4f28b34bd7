import warnings

import pytest
import torch

import torch_genten as genten
from torch_genten.results.measures import agreement


def test_lines_for_ordered_modes_and_bars_for_the_rest():
    labels = {
        "$who": [r"$\frac{", "b\x1b", "c" * 500],
        "day": [f"2020-01-{day:02}" for day in range(1, 9)],
        "age": [str(10 * n) for n in range(7)],
    }
    figure = genten.cp_als(torch.rand(3, 8, 7), 2, labels=labels, max_iter=4, tol=0).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [len(axes.lines) for axes in figure.axes] == [0, 0, 1, 1, 1, 1, 1]
    assert {r"$\frac{", r"b\x1b"} <= {text.get_text() for text in figure.axes[0].texts}
    assert len(figure.axes[-1].lines[0].get_xdata()) == 4


def test_agreement_ignores_order_scale_and_paired_signs():
    first = [torch.eye(3), torch.eye(3)]
    assert agreement(first, [-2 * f.flip(1) for f in first]) == pytest.approx(1)
    assert agreement(first, [torch.eye(3), torch.eye(3)[[0, 2, 1]]]) == pytest.approx(1 / 3)


def drawn(labels):
    """The axes of a mode whose rows have the values 1, 2, 3 and so on."""
    x = torch.outer(torch.arange(1.0, len(labels) + 1), torch.ones(2))
    figure = genten.cp_als(x, 1, labels={"t": labels, "other": ["a", "b"]}).plot()
    assert figure._repr_png_()
    return figure.axes[0]


@pytest.mark.parametrize(
    "in_order",
    [
        [f"{month}/13/2023" for month in range(1, 13)],
        [f"{day}.1.2023" for day in range(8, 20)],
        [f"{month} 2023" for month in ("Jan", "Feb", "March", "Apr", "May", "June")],
        [f"2023-W{week:02}" for week in range(1, 9)],
        ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"],
    ],
)
def test_timelines_are_in_calendar_order(in_order):
    labels = sorted([*in_order, "", "9999-12-31"])
    axes = drawn(labels)
    values = axes.lines[0].get_ydata()
    ranks = [round(value / values[0] * (labels.index(in_order[0]) + 1)) for value in values]
    assert ranks == [labels.index(label) + 1 for label in in_order]
    assert "9999-12-31: " in axes.texts[0].get_text()
    assert "(empty): " in axes.texts[0].get_text()


def test_ambiguous_dates_get_no_timeline():
    assert not drawn([f"{month}/1/2023" for month in range(1, 13)]).lines


def test_gaps_are_drawn_as_gaps_and_guesses_as_dots():
    days = [f"2024-03-{day:02}" for day in (1, 2, 3, 4, 7, 8, 9)]
    table = {"day": days, "shop": ["a"] * 7}

    def drawn(calendar, **options):
        x, labels = genten.from_table(table, ["day", "shop"], calendar=calendar)
        with warnings.catch_warnings(action="ignore"):
            model = genten.cp_als(x, 1, labels=labels, **options)
        return [
            (
                line.get_linestyle(),
                [x.day for x, y in zip(*line.get_data(), strict=True) if y == y],
                sum(y != y for y in line.get_ydata()),
            )
            for line in model.plot().axes[0].lines
        ]

    known = "-", [1, 2, 3, 4, 7, 8, 9], 1
    assert drawn(False) == drawn(True) == [known]
    assert drawn(True, penalties={0: genten.penalties.Smooth(1)}) == [known, (":", [4, 5, 6, 7], 0)]
