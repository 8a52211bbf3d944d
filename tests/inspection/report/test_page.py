"""`report.html` in a headless browser with no network."""

import datetime
import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
import specimens
from pages import (
    box_of,
    choose,
    chosen,
    column,
    cursor_reading,
    in_firefox,
    launched,
    of_map,
    opened,
    picked,
    point_at,
    ranges,
    settled,
    shows_frame,
    texts,
    zoom_to,
)
from playwright import sync_api
from wedge import FLAGS, TOP, WELD

import keras_bclista as kb
from keras_bclista.inspection.report import page as page_module
from keras_bclista.inspection.scan.rows import Indication
from keras_bclista.simulation.phantom import Flaw, Phantom

NAME = "<script>window.hit=1;<!--<img src=x onerror=window.hit=1>&amp;.mfmc"
ARTEFACT = Indication(
    4, -3, 13, -20, 1, np.nan, np.nan, "sparse", held_back="artefact", probability=0.07
)


@pytest.fixture(scope="module")
def result():
    """One flaw in frames 0 and 1, and another in frame 4. Frame 2 is lost, and 3 is thinner."""
    first, second = [Flaw(-2.1, 8.2)], [Flaw(1.7, 11.5, -8)]
    parts = zip((first, first, [], [], second), (16, 16, 16, 15.9, 16), strict=True)
    frames = np.array([specimens.specimen(flaws, wall_mm=wall) for flaws, wall in parts])
    frames[2] = np.nan
    capture = replace(specimens.opened(frames), source=f"/secret folder/{NAME}")
    result = kb.reconstruct(capture, scan_step_mm=1.5, operator=NAME, part_name="Plate 7")
    listed = [row for row in result.indications if not row.held_back]
    corner = replace(ARTEFACT, x_mm=2.1, z_mm=11.5, held_back="geometry")
    return replace(result, indications=[*listed, ARTEFACT, corner])


@pytest.fixture(scope="module")
def browser():
    with sync_api.sync_playwright() as playwright, launched(playwright) as browser:
        yield browser


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("page"))
    return folder


@pytest.fixture(scope="module")
def shared_tab(browser, folder):
    with opened(browser, folder) as tab:
        yield tab


@pytest.fixture
def tab(shared_tab):
    yield shared_tab
    shared_tab.emulate_media(media="screen")
    for button in shared_tab.locator(".zoom [data-key='0']").all():
        button.dispatch_event("click")
    settled(shared_tab)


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


def test_the_printed_page_has_a_place_to_sign_under_the_outcome_and_the_gaps(tab):
    tab.emulate_media(media="print")
    assert tab.is_visible("#signatures")
    text = tab.inner_text("#signatures")
    order = "FLAWS: 2 flaws", "NOT INSPECTED: frame 2.", "only 4 of 5 frames", "Signature"
    assert all(one < other for one, other in itertools.pairwise(map(text.index, order)))


def test_the_cursor_reads_the_tables_level_at_a_flaw_even_beside_a_mark(tab, result):
    choose(tab, "2", frame=4)
    x, depth, level = cursor_reading(tab, 1.9, 11.5)
    pixel = np.abs(result.z_mm - depth).argmin(), np.abs(result.x_mm - x).argmin()
    assert (x, depth) == pytest.approx((1.9, 11.5), abs=0.25)
    peak = result.tfm[result.flaws[0].strongest_frame][result.z_mm < 10].max()
    assert level == pytest.approx(20 * np.log10(result.tfm[4][pixel] / peak), abs=0.2)
    assert level == pytest.approx(column(tab, "dB")[1], abs=1.5)


def test_the_cursor_reads_0_db_where_the_page_says(tab):
    choose(tab, "zero", frame=0)
    x, depth = picked(tab, "#images")
    assert (x, depth) == pytest.approx((-2.1, 8.2), abs=0.3)
    assert cursor_reading(tab, x, depth)[2] == 0


def test_a_flaw_is_labelled_on_both_images(tab):
    choose(tab, "2", frame=4)
    assert texts(tab, "#images").count("2") == 2


def test_a_pick_is_marked_and_brought_into_a_zoom(tab):
    choose(tab, "1", frame=0)
    zoom_to(tab, "#images", (-3.5, 7), (-1, 9.5))
    zoom_to(tab, "#side", (-0.5, 7), (2, 9.5))
    choose(tab, "2", frame=4)
    for plot, place in [("#images", (1.7, 11.5)), ("#side", (6, 11.5))]:
        assert picked(tab, plot) == pytest.approx(place, abs=0.8)
        for (low, high), at in zip(ranges(tab, plot), place, strict=True):
            assert low < at < high < low + 4


def test_the_table_follows_the_maps_the_slider_and_back(tab):
    choose(tab, "1", frame=0)
    point_at(tab, "#side", 6, 11.5)
    tab.wait_for_selector("#side .hovertext")
    tab.mouse.down()
    tab.mouse.up()
    shows_frame(tab, 4)
    assert chosen(tab) == ["2"]
    tab.go_back()
    shows_frame(tab, 0)
    assert (chosen(tab), tab.input_value("#frame")) == (["1"], "0")
    assert tab.locator("#plan").evaluate("plot => plot.layout.shapes[0].x0") == 0
    tab.fill("#frame", "3")
    shows_frame(tab, 3)
    assert chosen(tab) == []


@pytest.mark.slow
def test_back_from_another_page_shows_what_the_controls_say(browser, folder):
    with opened(browser, folder) as tab:
        choose(tab, "2", frame=4)
        tab.goto((folder / "image.png").as_uri())
        tab.go_back()
        shows_frame(tab, 4)
        assert (chosen(tab), tab.input_value("#frame")) == (["2"], "4")


def test_a_rejected_echo_has_a_row_and_a_mark(tab, result):
    choose(tab, "R1", frame=4)
    cells = tab.locator("#rejected tbody tr").first.locator("td").all_inner_texts()
    name, frame, x, depth, level, probability, reason = cells
    assert (name, frame, x, depth, probability) == ("R1", "4", "-3.00", "13.00", "0.07")
    assert reason.startswith("caused by another echo")
    assert picked(tab, "#images") == (-3, 13)
    near = np.ix_(np.abs(result.z_mm - 13) < 0.35, np.abs(result.x_mm + 3) < 0.35)
    peak = result.tfm[0][result.z_mm < 10].max()
    assert float(level) == pytest.approx(20 * np.log10(result.tfm[4][near].max() / peak), abs=0.1)

    def kinds():
        return {*settled(tab).locator("#images").evaluate("p => p.data.map(each => each.name)")}

    assert {"rejected", "geometry"} <= kinds()
    tab.uncheck("#show-rejected")
    assert "geometry" not in kinds()
    tab.check("#show-rejected")


def test_the_thinnest_place_is_marked(tab):
    choose(tab, "thinnest", frame=3)
    assert picked(tab, "#images")[1] == pytest.approx(15.9, abs=0.06)
    assert picked(tab, "#thickness")[0] == 4.5


def test_a_lost_frame_says_so_on_the_frame_and_in_the_banner(tab):
    tab.fill("#frame", "2")
    shows_frame(tab, 2)
    assert "NOT INSPECTED" in tab.inner_text("#frame-notice")
    assert texts(tab, "#images").count("NOT INSPECTED") == 2
    assert "NOT INSPECTED: frame 2." in tab.inner_text("#outcome")
    assert "Covers only 4 of 5 frames" in tab.inner_text("#outcome")


@pytest.mark.parametrize(("typed", "taken"), [("20", 20), ("500", 60), ("-3", 6), ("", 6)])
def test_the_box_holds_the_range_that_is_drawn(tab, typed, taken):
    for text in ("6", typed):
        tab.fill("#range", text)
        tab.press("#range", "Tab")
    assert tab.input_value("#range") == str(taken)
    assert of_map(settled(tab), "#images", "zmax") - of_map(tab, "#images", "zmin") == taken


def test_the_keyboard_reads_a_level_and_zooms(tab):
    choose(tab, "zero", frame=0)
    (left, right), _ = ranges(tab, "#images")
    tab.press("#images", "ArrowRight")
    sync_api.expect(tab.locator("#images-reading")).to_contain_text(", 0.0 dB")
    tab.press("#images", "ArrowDown")
    sync_api.expect(tab.locator("#images-reading")).to_contain_text(", -")
    tab.press("#images", "+")
    (low, high), _ = ranges(tab, "#images")
    assert low < -2.1 < high
    assert high - low == pytest.approx((right - left) / 2, rel=0.02)
    tab.press("#images", "0")
    assert ranges(tab, "#images")[0] == pytest.approx([left, right], abs=0.01)


def test_a_zoom_does_not_print_and_nor_do_hints(tab):
    choose(tab, "1", frame=0)
    whole = ranges(tab, "#images")
    zoom_to(tab, "#images", (1, 10), (3, 12))
    choose(tab, "2", frame=4)
    tab.emulate_media(media="print")
    assert not tab.is_visible("#images")
    np.testing.assert_allclose(ranges(tab, "#printed-images > div"), whole, atol=0.01)
    assert not [word for word in ("lick", "zoom", "keyboard") if word in tab.inner_text("body")]


@pytest.mark.slow
def test_on_a_tablet_a_swipe_scrolls(browser, folder):
    with opened(browser, folder, size=(768, 1024), has_touch=True) as tab:
        tab.locator("#images").scroll_into_view_if_needed()
        whole, before = ranges(tab, "#images"), tab.evaluate("scrollY")
        x, y = box_of(tab, "#images", 0, 12)
        session = tab.context.new_cdp_session(tab)
        for kind, up in [("Start", 0), *(("Move", up) for up in range(20, 140, 20)), ("End", None)]:
            points = [] if up is None else [{"x": x, "y": y - up}]
            session.send(
                "Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points}
            )
        tab.wait_for_function("before => scrollY > before + 50", arg=before)
        assert ranges(tab, "#images") == whole


@pytest.mark.slow
def test_a_weld_prints_each_view_by_name_and_fits_a_tablet(browser, tmp_path):
    fmc = next(Phantom(WELD, [Flaw(19, TOP + 4)], snr_db=30).frames())
    weld = kb.Weld(centre=0.017, bevel=0.5, root_gap=1e-3)
    part = kb.Part(thickness=7e-3, weld=weld)
    result = kb.reconstruct(kb.read_capture(fmc, **FLAGS), part=part, x_range_mm=(10, 29))
    sizes = {"scan_mm": 1234.5, "scan_length_mm": 123.4, "angle_deg": -45, "breaks_surface": "back"}
    widest = replace(result.flaws[0], kind="wall_loss", **sizes)
    replace(result, flaws=[widest]).save(tmp_path)
    with opened(browser, tmp_path, size=(768, 1024)) as tab:
        for selector in ("html", ".rows:has(#flaws)"):
            assert tab.locator(selector).evaluate("box => box.scrollWidth <= box.clientWidth")
        assert column(tab, "from centre line") == pytest.approx([2], abs=0.2)
        assert "positive on the side of the weld where x is greater" in tab.inner_text("#units")
        assert "dashed lines are the weld's bevels" in tab.inner_text("#key")
        assert not re.search(r"\bz\b", tab.inner_text("body"))
        tab.emulate_media(media="print")
        titles = [text for text in texts(tab, "#printed-images") if text.endswith("TFM")]
        assert titles == ["T-T: TFM", "TT-T: TFM", "TT-TT: TFM", "Merged: TFM"]


@pytest.mark.slow
def test_the_echo_that_makes_a_result_inconclusive_is_marked(browser, tmp_path):
    detector = kb.from_preset("flaw_detector")
    detector.calibration.assign([0, -2])  # it loses every flaw
    capture = specimens.opened(specimens.specimen([Flaw(1, 11)], wall_mm=16))
    kb.reconstruct(capture, detector=detector).save(tmp_path)
    with opened(browser, tmp_path) as tab:
        assert "INCONCLUSIVE" in tab.inner_text("#outcome")
        assert chosen(tab) == ["E1"]
        assert picked(tab, "#images") == pytest.approx((1, 11), abs=0.3)
        assert "0 dB is the back wall's echo" in tab.inner_text("#units")
        choose(tab, "zero", frame=0)
        assert cursor_reading(tab, *picked(tab, "#images"))[1:] == pytest.approx((16, 0), abs=0.2)


@pytest.mark.slow
def test_firefox_draws_it_and_follows_a_pick(folder, tmp_path):
    script = """
        await drawn;
        document.querySelector("[data-mark='2']").click();
        await drawn;
        const ring = byId("images").data.find((each) => each.name === "picked");
        const images = document.querySelectorAll(".plot .hm image");
        return [byId("frame-number").textContent, ...ring.x, images.length];
    """
    frame, x, num_images = in_firefox(folder, script, tmp_path)
    assert (frame, x) == ("4", pytest.approx(1.7, abs=0.2))
    assert num_images >= 5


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
    choose(tab, "2", frame=4)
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
    raster.save(tmp_path)
    with opened(browser, tmp_path) as tab:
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
    result.save(tmp_path)
    with opened(browser, tmp_path) as tab:
        assert "leaves out the images of 3 of 4 frames" in tab.inner_text("footer")
        shows_frame(tab, result.flaws[0].strongest_frame)
        choose(tab, "2", frame=4)
        assert "leaves out the images of this frame" in tab.inner_text("#frame-notice")
