"""The report in headless Chromium. Run by `make browser-test`; it keeps its screenshots."""

import os
import shutil
from pathlib import Path

import artefacts
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import lisanoise_psd as lp

NAME = "<script>alert(1)<\\script> & <img src=x>.npy"
SCREENSHOTS = Path(__file__).parents[1] / "build" / "screenshots"
DRAWN = """images => images.map(image => {
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight);
    const context = canvas.getContext("2d");
    context.drawImage(image, 0, 0);
    const pixels = context.getImageData(0, 0, canvas.width, canvas.height).data;
    let coloured = 0;
    for (let i = 0; i < pixels.length; i += 4) coloured += Math.abs(pixels[i] - pixels[i + 2]) > 20;
    return [coloured, image.getBoundingClientRect().width];
})"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """One with every section: gaps, glitches, a line and drift."""
    folder, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    model = lp.NoiseModel.preset("noise5a")
    samples = artefacts.drifting(model, 12, 0, lambda share: 1 + share / 2, seed=0)
    artefacts.Resonance(0.015, 2e-5, 100).add_to(samples, model, rng)
    artefacts.add_glitch(samples, model, 100_000, 300, rng)
    samples[300_000:303_000] = np.nan
    np.save(folder / NAME, samples)
    result = lp.compare(lp.load_tdi(folder / NAME, dt=2), engine="laplace", every="3d")
    return result.report(folder / "report.html")


@pytest.fixture(scope="module")
def browser():
    installed = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=installed)


@pytest.mark.parametrize(("name", "width"), [("wide", 1280), ("narrow", 360)])
def test_the_report_opens_offline_with_every_figure_and_no_error(report, browser, name, width):
    page, requests, errors = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda error: errors.append(error))
    page.goto(report.as_uri())

    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert page.inner_text("h1").endswith(NAME)
    assert page.locator("script").count() == 0
    drawn = page.eval_on_selector_all("img", DRAWN)
    assert len(drawn) == 9 + 3 + 6 + 2 + 6 + 6
    assert all(coloured > 100 and shown > 300 for coloured, shown in drawn)
    assert page.evaluate("document.documentElement.scrollWidth") <= width

    SCREENSHOTS.mkdir(parents=True, exist_ok=True)
    page.screenshot(path=SCREENSHOTS / f"{name}.png", full_page=True)
    page.pdf(path=SCREENSHOTS / "print.pdf", format="A4")
