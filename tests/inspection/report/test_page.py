"""`report.html` in a headless browser with no network."""

import contextlib
import datetime
import shutil
from dataclasses import replace

import numpy as np
import pytest
import specimens
from playwright import sync_api

import keras_bclista as kb
from keras_bclista.inspection.report import page as page_module
from keras_bclista.simulation.phantom import Flaw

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
    capture = replace(specimens.opened(frames), source=f"/secret folder/{NAME}")
    return kb.reconstruct(capture, scan_step_mm=1.5, operator=NAME, part_name="Plate 7")


@pytest.fixture(scope="module")
def browser():
    if not BROWSER:
        pytest.skip("no Chromium is on PATH")
    with sync_api.sync_playwright() as playwright:
        # No name resolves, so the browser's own services reach nothing either.
        launched = playwright.chromium.launch(
            executable_path=BROWSER, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        yield launched
        launched.close()


@contextlib.contextmanager
def opened(browser, result, folder):
    result.save(folder)
    problems = []
    tab = browser.new_context(offline=True, viewport={"width": 1280, "height": 2400}).new_page()
    tab.on("pageerror", problems.append)
    tab.on("console", lambda message: message.type == "error" and problems.append(message.text))
    tab.on("request", lambda each: each.url.startswith("http") and problems.append(each.url))
    tab.goto((folder / "report.html").as_uri())
    tab.wait_for_selector("#frame-number:not(:empty)")
    yield tab
    tab.context.close()
    assert problems == []


@pytest.fixture(scope="module")
def tab(browser, result, tmp_path_factory):
    with opened(browser, result, tmp_path_factory.mktemp("page")) as tab:
        yield tab


def shows_frame(tab, number):
    sync_api.expect(tab.locator("#frame-number")).to_have_text(str(number))


def point_at(tab, plot, x, y):
    place = """(plot, [x, y]) => {
        const {xaxis, yaxis} = plot._fullLayout, box = plot.getBoundingClientRect();
        return [box.x + xaxis._offset + xaxis.l2p(x), box.y + yaxis._offset + yaxis.l2p(y)];
    }"""
    tab.mouse.move(*tab.locator(plot).evaluate(place, [x, y]))


def choose(tab, flaw, frame):
    tab.locator("#flaws tbody tr").nth(flaw - 1).click()
    shows_frame(tab, frame)


def column(tab, title):
    place = tab.locator("#flaws th").all_inner_texts().index(title) + 1
    return [float(text) for text in tab.locator(f"#flaws td:nth-child({place})").all_inner_texts()]


def of_map(tab, plot, expression):
    return tab.locator(plot).evaluate(f"plot => plot.data[0].{expression}")


def test_the_users_text_stays_text(tab):
    assert tab.inner_text("h1") == NAME
    assert NAME in tab.title()
    assert tab.evaluate("window.hit") is None


def test_the_head_says_what_was_inspected_by_whom_and_with_what(tab, result):
    head = dict(zip(*(tab.locator(tag).all_inner_texts() for tag in ("dt", "dd")), strict=True))
    assert (head["Part"], head["Operator"]) == ("Plate 7", NAME)
    assert head["Presets"] == "bclista_universal_v2, flaw_detector"
    assert result.report["release"] in head["Software"]
    age = datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(head["Report made"])
    assert 0 < age.total_seconds() < 3600
    assert "2 flaws in 5 frames, of which 1 not inspected" in tab.inner_text("#summary")


def test_the_page_does_not_give_away_the_captures_folder(tab):
    assert "secret folder" not in tab.content()


def test_settings_have_names_and_units(tab):
    rows = [text.split("\t") for text in tab.locator("#settings tbody tr").all_inner_texts()]
    assert ["Longitudinal velocity", "5900 m/s", "the user"] in rows
    assert not [name for name, *_ in rows if "_" in name]


def test_the_printed_page_has_a_place_to_sign_under_the_outcome(tab):
    tab.emulate_media(media="print")
    is_shown, text = tab.is_visible("#signatures"), tab.inner_text("#signatures")
    tab.emulate_media(media="screen")
    assert is_shown
    assert text.index("FLAWS: 2 flaws") < text.index("Signature")


def test_the_cursor_reads_the_tables_level_at_a_flaw(tab, result):
    choose(tab, 2, frame=4)
    point_at(tab, "#images", 1.7, 11.5)
    x, depth, level = (
        float(line.replace("\N{MINUS SIGN}", "-").split()[-2])
        for line in tab.wait_for_selector("#images .hovertext").eval_on_selector_all(
            "tspan.line", "lines => lines.map(line => line.textContent)"
        )
    )
    pixel = np.abs(result.z_mm - depth).argmin(), np.abs(result.x_mm - x).argmin()
    assert (x, depth) == pytest.approx((1.7, 11.5), abs=0.25)
    expected = 20 * np.log10(result.tfm[4][pixel] / result.report["strongest_flaw_amplitude"])
    assert level == pytest.approx(expected, abs=0.2)
    assert level == pytest.approx(column(tab, "dB")[1], abs=1.5)


def test_a_flaw_is_labelled_on_both_images(tab):
    choose(tab, 2, frame=4)
    assert tab.locator("#images .annotation-text").all_text_contents().count("2") == 2


def test_a_lost_frame_has_no_picture_and_the_range_is_kept(tab):
    tab.fill("#range", "20")
    tab.fill("#frame", "2")
    shows_frame(tab, 3)
    assert of_map(tab, "#images", "zmax") - of_map(tab, "#images", "zmin") == 20


@pytest.mark.parametrize("plot", ["#plan", "#side", "#thickness"])
def test_a_map_is_in_mm_with_a_gap_for_the_lost_frame(tab, plot):
    assert of_map(tab, plot, "x") == pytest.approx(1.5 * np.arange(6) - 0.75)
    has_values = of_map(tab, plot, "z.map(row => row.some(value => value !== null))")
    assert has_values == [True, True, False, True, True]


def test_the_table_gives_each_place_along_the_scan(tab):
    assert column(tab, "along the scan") == pytest.approx([0.75, 6], abs=0.06)


def test_a_flat_plate_looks_flat(tab):
    low, high = (of_map(tab, "#thickness", name) for name in ("zmin", "zmax"))
    colours = (np.array(of_map(tab, "#thickness", "z"), float) - low) / (high - low)
    assert np.nanmax(np.abs(colours - 0.5)) < 0.05


def test_a_click_on_a_map_goes_to_its_frame(tab):
    choose(tab, 2, frame=4)
    point_at(tab, "#side", 1.5, 5)
    sync_api.expect(tab.locator("#side .hovertext")).to_contain_text("1.5 mm along the scan")
    tab.mouse.down()
    tab.mouse.up()
    shows_frame(tab, 1)


@pytest.mark.slow
def test_a_raster_is_drawn_as_its_area_against_the_reference(browser, result, tmp_path):
    """Two lines, 6 mm apart. The flaw lies under the second one's middle frame."""
    places = np.array([(x, y, 0) for x in (50, 56) for y in (100, 102, 104)])
    frames = [specimens.specimen([Flaw(1, 9)] * (at == 4), wall_mm=16) for at in range(6)]
    capture = replace(specimens.opened(np.array(frames)), positions=1e-3 * places)
    raster = kb.reconstruct(capture, reference=result, x_range_mm=(-4, 4))
    with opened(browser, raster, tmp_path) as tab:
        assert (*column(tab, "x"), *column(tab, "along the scan")) == pytest.approx((7, 102), 0.01)
        assert column(tab, "dB") == pytest.approx([raster.flaws[0].reference_db], abs=0.06)
        assert "0 dB is the reference hole" in tab.inner_text("#units")
        levels = np.array(of_map(tab, "#plan", "z"), float)
        row, at = np.unravel_index(np.nanargmax(levels), levels.shape)
        assert of_map(tab, "#plan", "x")[row : row + 2] == [101, 103]
        assert of_map(tab, "#plan", "y")[at] == pytest.approx(7, abs=0.3)
        assert levels[row, at] == pytest.approx(column(tab, "dB")[0], abs=1.5)
        assert of_map(tab, "#images", "x[0]") == pytest.approx(2, abs=0.3)


@pytest.mark.slow
def test_a_full_page_keeps_the_flaws_frames_and_says_what_it_lacks(
    result, browser, tmp_path, monkeypatch
):
    monkeypatch.setattr(page_module, "FRAME_BYTES", 1)
    with opened(browser, result, tmp_path) as tab:
        assert "leaves out the images of 3 of 4 frames" in tab.inner_text("footer")
        shows_frame(tab, result.flaws[0].strongest_frame)
