"""The site of `make docs` in a real browser. `make browser` runs this."""

import functools
import http.server
import threading

import pytest
from reference import ROOT
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

SITE = ROOT / "build/site"


@pytest.fixture(scope="module")
def address():
    """The search runs in a worker, which a browser will not start for a local file."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=SITE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_every_page_loads_whole_from_the_site_alone(browser, address):
    pages = [page.parent.relative_to(SITE).as_posix() for page in SITE.rglob("index.html")]
    assert len(pages) == len(list(ROOT.glob("docs/**/*.md")))
    for page in pages:
        browser.get(f"{address}/{page}/")
        text = browser.find_element(By.TAG_NAME, "article").text
        assert "| ---" not in text, f"a table of {page} was not recognised"
        assert ":::" not in text, page
        assert not browser.find_elements(By.CSS_SELECTOR, "blockquote blockquote"), page
        assert browser.execute_script("return [...document.images].every(i => i.naturalWidth)")
        assert browser.get_log("browser") == [], page


def test_the_search_leads_to_a_parameter_in_the_reference(browser, address):
    browser.set_window_size(1400, 900)
    browser.get(address)
    browser.find_element(By.CSS_SELECTOR, "input[name=query]").send_keys("unstored_weight")
    link = By.CSS_SELECTOR, '.md-search-result a[href*="#torch_genten.cp_als"]'
    found = WebDriverWait(browser, 60).until(lambda browser: browser.find_element(*link))
    browser.get(found.get_attribute("href"))
    entry = browser.find_element(By.XPATH, '//*[@id="torch_genten.cp_als"]/..').text
    assert "unstored_weight (float, default: 1.0 )" in entry
    assert ">>> " in entry
