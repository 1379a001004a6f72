"""The report's map, driven in headless Chromium. SVCQR_CHROMIUM names the program if it is not on the path."""

import io
import os
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import svcqr_cvx as sv

CHROMIUM = os.environ.get("SVCQR_CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
HOSTILE = "</script><img src=x onerror=alert(1)>"
SURFACE = {"surface": 1.0, "n_basis": 32}
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")


@pytest.fixture
def visit(tmp_path):
    """Opens a model's report, which must give no error and ask for nothing."""
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)

        def opened(model, **device):
            (path := tmp_path / "report.html").write_text(model.to_html(), encoding="utf-8")
            page = browser.new_context(offline=True, reduced_motion="reduce", **device).new_page()
            for event in ("pageerror", "console", "dialog"):
                page.on(event, lambda fault: faults.append(fault))
            page.on("request", lambda asked: asked.url.startswith(("data:", path.as_uri())) or faults.append(asked))
            page.goto(path.as_uri())
            return page

        yield opened
        browser.close()
    assert faults == []


def middle(page):
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("#map").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def numbers(page):
    """The value that is read out, and the ends of its interval."""
    expect(page.locator("#reading")).to_contain_text("95% interval")
    found = re.search(r": (\S+) · 95% interval (\S+) to (\S+)", page.inner_text("#reading").replace("−", "-"))
    return list(map(float, found.groups()))


@pytest.mark.slow
def test_a_surface_can_be_switched_read_and_zoomed(visit):
    X, y, _ = sv.datasets.make_spatial(300, random_state=0)
    X.loc[:2, ["u", "v"]] = [[0.5, 0.5], [0, 0], [1, 1]]
    X = X.rename(columns={"x3": HOSTILE})
    model = sv.MultiscaleRegressor(["u", "v"], quantile=[0.3, 0.7], levels={"x1": SURFACE, HOSTILE: SURFACE}).fit(X, y)
    bands, page = model.bands(), visit(model)
    site = np.flatnonzero(X.sort_values(["u", "v"]).index == 0)[0]
    for name, quantile in (("x1", 0.3), (HOSTILE, 0.3), (HOSTILE, 0.7)):
        page.select_option("#effect", name)
        page.select_option("#quantile", str(quantile))
        page.mouse.move(*np.add(middle(page), 40))
        page.mouse.move(*middle(page))
        assert numbers(page) == pytest.approx([frame.loc[site, (quantile, name)] for frame in bands], abs=0.01)
        expect(page.locator(".leaflet-tooltip").last).to_contain_text(name)
    page.select_option("#effect", "x1")
    page.uncheck("#marks")
    pixels = np.asarray(Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB"), dtype=int)
    (height, width, _), redness = pixels.shape, pixels[:, :, 0] - pixels[:, :, 2]
    assert redness[height // 2, width // 2 - height // 4] < -50 < 50 < redness[height // 2, width // 2 + height // 4]
    image = page.locator(".leaflet-image-layer").first
    before = image.bounding_box()["width"]
    page.click(".leaflet-control-zoom-in")
    expect(page.locator(".leaflet-zoom-anim")).to_have_count(0)
    page.wait_for_function("w => document.querySelector('.leaflet-image-layer').width > 1.9 * w", arg=before)


@pytest.mark.slow
def test_counties_can_be_tapped_on_a_phone(visit):
    rows = sv.datasets.load_sids(shapes=True)
    model = sv.MultiscaleRegressor(
        formula="deaths ~ offset(log(births))", loss="poisson", levels={"intercept": SURFACE}
    )
    model.fit(rows).bands()
    page = visit(model, viewport={"width": 375, "height": 700}, is_mobile=True, has_touch=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.touchscreen.tap(*middle(page))
    value, lower, upper = numbers(page)
    county = rows[rows["name"] == page.inner_text("#reading").split(" · ")[0]]
    assert county["name"].iloc[0] in ("Montgomery", "Stanly")
    assert lower < value == pytest.approx(model.coef_at(county)["intercept"].iloc[0], abs=0.01)
    assert value < upper
    desktop = visit(model)
    desktop.mouse.move(*middle(desktop), steps=30)
    desktop.wait_for_timeout(100)  # Leaflet looks for a shape only 30 times a second
    desktop.mouse.move(*np.add(middle(desktop), 1))
    expect(desktop.locator(".leaflet-tooltip").last).to_contain_text("95% interval")
    page.select_option("#effect", "Pearson residuals")
    expect(page.locator("#legend")).to_contain_text("mean residual")
