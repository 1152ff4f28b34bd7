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
