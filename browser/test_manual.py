"""The built manual in headless Chromium. Run by `make browser-test`; it keeps its screenshots."""

import os
import re
import shutil
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import pytest
from playwright.sync_api import expect, sync_playwright

import lisanoise_psd as lp

ROOT = Path(__file__).parents[1]
SITE = ROOT / "build" / "site"
SCREENSHOTS = ROOT / "build" / "screenshots" / "manual"
EXAMPLES = [f"gallery/{path.stem}" for path in sorted(ROOT.glob("examples/*.py"))]
PAGES = [
    "index",
    "reference",
    "CONTRIBUTING",
    *(path.stem for path in sorted(ROOT.glob("docs/*.md"))),
    *EXAMPLES,
]
PROSE = """article => {
    const copy = article.cloneNode(true);
    copy.querySelectorAll("code, .arithmatex").forEach(node => node.remove());
    return copy.textContent;
}"""


@pytest.fixture(scope="module")
def site():
    assert (SITE / "index.html").exists(), "Build the manual first, with `make docs`."
    handler = partial(SimpleHTTPRequestHandler, directory=SITE)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    installed = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=installed)


@pytest.fixture
def page(browser, site):
    """A page that fails its test on any error, and on any request that would leave the site."""
    page, problems = browser.new_page(base_url=site, viewport={"width": 1400, "height": 900}), []

    def refuse(route):
        problems.append(route.request.url)
        route.abort()

    page.route(lambda url: not url.startswith(site), refuse)
    page.on("pageerror", lambda error: problems.append(error))
    page.on("response", lambda response: response.status >= 400 and problems.append(response.url))
    yield page
    page.close()
    assert problems == []


@pytest.mark.parametrize("name", PAGES)
def test_a_page_has_its_formulas_and_figures_and_fits_the_screen(page, name):
    page.goto(f"{name}.html")
    formulas = page.locator(".arithmatex mjx-container > svg")
    expect(formulas).to_have_count(page.locator(".arithmatex").count())
    assert page.locator("[data-mjx-error]").count() == 0
    assert not re.search(r"\$|\\[a-z]+|```", page.eval_on_selector("article", PROSE))
    widths = page.eval_on_selector_all("article img", "all => all.map(each => each.naturalWidth)")
    assert all(widths)
    assert widths or name not in EXAMPLES

    for width in (1400, 360):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert all(each.bounding_box()["width"] > 3 for each in formulas.all())
        path = SCREENSHOTS / f"{Path(name).name}-{width}.png"
        page.screenshot(path=path, full_page=True, animations="disabled")


def test_search_leads_to_a_section(page):
    page.goto("index.html")
    page.get_by_role("textbox", name="Search").press_sequentially("Cholesky form")
    result = page.locator(".md-search-result__link[href$='#the-cholesky-form']").first
    result.wait_for()
    page.screenshot(path=SCREENSHOTS / "search.png", animations="disabled")
    result.click()
    expect(page.locator("#the-cholesky-form")).to_be_in_viewport()


def test_the_reference_has_the_public_names_and_no_others(page):
    page.goto("reference.html")
    found = page.eval_on_selector_all(".doc-heading", "all => all.map(each => each.id)")
    assert {name.split(".")[1] for name in found} == set(lp.__all__)
    assert "lisanoise_psd.Fit.spectrum" in found
    assert not [name for name in found if "._" in name]
