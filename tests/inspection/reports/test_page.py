"""`report.html` in a headless browser with no network."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import specimens
from playwright import sync_api

import keras_bclista as kb
from keras_bclista.inspection.reports import page as page_module
from keras_bclista.phantoms.phantom import Flaw

NAME = "<script>window.hit=1;<!--<img src=x onerror=window.hit=1>&amp;.mfmc"
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)


@pytest.fixture(scope="module")
def result():
    """One flaw in frames 0 and 1, and another in frame 4. Frame 2 is lost."""
    first, second = [Flaw(-2.1, 8.2)], [Flaw(1.7, 11.5, -8)]
    frames = np.array(
        [specimens.specimen(flaws, wall_mm=16) for flaws in (first, first, [], [], second)]
    )
    frames[2] = np.nan
    capture = replace(specimens.opened(frames), source=NAME)
    return kb.reconstruct(capture, scan_step_mm=1.5)


@pytest.fixture
def opened():
    if not BROWSER:
        pytest.skip("no Chromium is on PATH")
    problems = []
    with sync_api.sync_playwright() as playwright:
        # No name resolves, so the browser's own services reach nothing either.
        browser = playwright.chromium.launch(
            executable_path=BROWSER, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        tab = browser.new_context(offline=True, viewport={"width": 1280, "height": 2200}).new_page()
        tab.on("pageerror", problems.append)
        tab.on("console", lambda message: message.type == "error" and problems.append(message.text))
        tab.on("request", lambda each: each.url.startswith("http") and problems.append(each.url))

        def open_page(folder):
            tab.goto((folder / "report.html").as_uri())
            tab.wait_for_selector("#frame-number:not(:empty)")
            return tab

        yield open_page
        browser.close()
    assert problems == []


def shows_frame(tab, number):
    sync_api.expect(tab.locator("#frame-number")).to_have_text(str(number))


def point_at(tab, plot, x, y):
    place = """(plot, [x, y]) => {
        const {xaxis, yaxis} = plot._fullLayout, box = plot.getBoundingClientRect();
        return [box.x + xaxis._offset + xaxis.l2p(x), box.y + yaxis._offset + yaxis.l2p(y)];
    }"""
    tab.mouse.move(*tab.locator(plot).evaluate(place, [x, y]))


def test_exploring_a_scan(result, opened, tmp_path):
    result.save(tmp_path)
    tab = opened(tmp_path)
    assert tab.inner_text("h1") == NAME
    assert NAME in tab.title()
    assert NAME in tab.inner_text("#settings")
    assert tab.evaluate("window.hit") is None
    assert "2 flaws in 5 frames, of which 1 not inspected" in tab.inner_text("#summary")

    tab.locator("#flaws tbody tr").nth(1).click()
    shows_frame(tab, 4)
    point_at(tab, "#images", 1.7, 11.5)
    x, depth, level = (
        float(line.replace("\N{MINUS SIGN}", "-").split()[-2])
        for line in tab.wait_for_selector("#images .hovertext").eval_on_selector_all(
            "tspan.line", "lines => lines.map(line => line.textContent)"
        )
    )
    row, column = np.abs(result.z_mm - depth).argmin(), np.abs(result.x_mm - x).argmin()
    assert (x, depth) == pytest.approx((1.7, 11.5), abs=0.25)
    expected = 20 * np.log10(result.tfm[4, row, column] / np.nanmax(result.tfm))
    assert level == pytest.approx(expected, abs=0.2)

    tab.fill("#range", "20")
    tab.fill("#frame", "2")
    shows_frame(tab, 3)  # the lost frame has no picture
    assert tab.locator("#images").evaluate("plot => plot.data[0].zmin") == -20
    for plot in ("#plan", "#side", "#thickness"):
        has_values = "plot => plot.data[0].z.map(frame => frame.some(value => value !== null))"
        assert tab.locator(plot).evaluate(has_values) == [True, True, False, True, True]
    point_at(tab, "#side", 1, 8)
    sync_api.expect(tab.locator("#side .hovertext")).to_contain_text("frame 1, at 1.5 mm")
    tab.mouse.down()
    tab.mouse.up()
    shows_frame(tab, 1)


def test_a_full_page_keeps_the_flaws_frames_and_says_what_it_lacks(
    result, opened, tmp_path, monkeypatch
):
    monkeypatch.setattr(page_module, "FRAME_BYTES", 1)
    result.save(tmp_path)
    tab = opened(tmp_path)
    assert "leaves out the images of 3 of 4 frames" in tab.inner_text("footer")
    shows_frame(tab, result.flaws[0].strongest_frame)
