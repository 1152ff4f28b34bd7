"""The report in a real browser, with labels that try to become markup. `make browser` runs this."""

import csv

import pytest
from selenium.webdriver.common.by import By

from torch_genten.cli import main

HOSTILE = [
    "<script>window.ran = 1</script>",
    '"><img src=x onerror="window.ran = 1">',
    "</script><!--<script>",
    "</title></svg></textarea>&amp;",
    "{{ 7 * 7 }} ${7 * 7} `x`",
    "javascript:window.ran = 1",
    "__proto__",
    "=cmd|' /C calc'!A0",
]
SCRIPTS = ["Zoë", "東京", "القاهرة", "می\u200cخواهم", "मुंबई", "👩\u200d🔬"]  # noqa: RUF001
ESCAPED = {"a\u202eb": r"a\u202eb", "c\x1b[31m\n\u2028d": r"c\x1b[31m\n\u2028d"}
MODE = "<b>who</b>"


@pytest.fixture(scope="module")
def page(browser, tmp_path_factory):
    """Each label has a day and a component to itself, and the later ones are heavier."""
    folder = tmp_path_factory.mktemp("report")
    table, labels = folder / "<i>&.csv", [*HOSTILE, *SCRIPTS, *ESCAPED]
    with table.open("w", encoding="utf-8", newline="") as file:
        rows = [(label, f"2024-01-{n:02}", n + 0.5) for n, label in enumerate(labels, 1)]
        csv.writer(file).writerows([(MODE, "day", "v"), *rows, ("Zoë ", "<u>", 0.001)])
    line = ["cp", str(table), "--modes", f"{MODE},day", "--value", "v", "--init", "svd"]
    assert main([*line, "--rank", str(len(labels)), "--report", str(folder / "r.html")]) == 0

    browser.get((folder / "r.html").as_uri())
    return browser


def texts(page, selector):
    found = page.find_elements(By.CSS_SELECTOR, selector)
    return [element.get_property("textContent") for element in found]


def search(page, text):
    box = page.find_element(By.ID, "query")
    box.clear()
    box.send_keys(text)
    return texts(page, "#found td:first-child")


def assert_inert(page):
    assert page.execute_script("return window.ran") is None
    assert not page.find_elements(By.CSS_SELECTOR, "img, i, u, bdi *, [src], [onerror], link")
    assert len(page.find_elements(By.TAG_NAME, "script")) == 2
    assert page.execute_script("return performance.getEntriesByType('resource')") == []
    assert page.get_log("browser") == []


def test_labels_are_shown_as_text(page):
    assert texts(page, "h1") == ["<i>&.csv"]
    shown = texts(page, "article .panels > :first-child li:first-child bdi")
    assert shown[::-1] == [*HOSTILE, *SCRIPTS, *ESCAPED.values()]
    assert texts(page, "#component-1 h4") == [MODE, "day"]
    assert any(MODE in warning for warning in texts(page, ".warning"))
    assert_inert(page)


def test_an_exact_fit_gives_no_endless_ratios(page):
    assert max(map(len, texts(page, "#slices td.number"))) <= len("over 1,000")


def test_the_search_leads_to_a_label_s_component(page):
    for number, label in enumerate(HOSTILE):
        assert search(page, label)[0] == label
        assert texts(page, "#found a")[0] == f"Component {16 - number}"
    assert search(page, "ZOE") == ["Zoë", "Zoë "]
    assert search(page, "nowhere") == []
    assert search(page, "京") == ["東京"]
    page.find_element(By.CSS_SELECTOR, "#found a").click()
    assert texts(page, "article:target li bdi")[0] == "東京"
    assert_inert(page)


@pytest.mark.parametrize("width", [500, 1400])
def test_timelines_are_drawn_and_nothing_overflows(page, width):
    page.set_window_size(width, 800)
    lines = page.find_elements(By.TAG_NAME, "polyline")
    assert len(lines) == 16
    assert min(line.size["width"] for line in lines) > 150
    root = page.find_element(By.TAG_NAME, "html")
    assert root.get_property("scrollWidth") <= root.get_property("clientWidth")
