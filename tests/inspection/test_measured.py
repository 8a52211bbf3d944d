"""Captures recorded or simulated by others, against what is known of their flaws."""

import functools
import json
from pathlib import Path

import measured as benchmark
import numpy as np
import pytest

import keras_bclista as kb
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import survey

pytestmark = pytest.mark.slow

CASES = {Path(case["file"]).stem: case for case in benchmark.cases()}
# The others take a minute each; `benchmarks/measured.py` runs them.
QUICK = ["aluminium_notch", "five_holes", "near_wall", "cracks", "grainy"]
WRONG_WALLS = {
    "long_pulse": "its probe's delay is not known, and its wall reads 10 mm too deep",
    "concrete": "it reads 0.6 mm off, at a wavelength of 47 mm",
}


def failing(*values, reason):
    return pytest.param(*values, marks=pytest.mark.xfail(reason=reason, raises=AssertionError))


WALLS = [
    failing(name, reason=WRONG_WALLS[name]) if name in WRONG_WALLS else name
    for name, case in CASES.items()
    if "wall" in case
]


def opened(folder, name, **changes):
    return kb.read_capture(folder / CASES[name]["file"], **{**CASES[name]["settings"], **changes})


@functools.cache
def inspected(folder, name):
    return kb.reconstruct(opened(folder, name))


@pytest.mark.parametrize(
    "name",
    [*QUICK, failing("corrosion", reason="the wall's echo beside a loss is listed, at 0.26")],
)
def test_each_flaw_once_and_nothing_else(measured, name):
    case, result = CASES[name], inspected(measured, name)
    score = benchmark.score(case, benchmark.our_rows(result))
    assert len(score.position_errors) == len(result.flaws) == score.flaws
    assert max(score.position_errors) < 0.5
    assert max(score.length_errors, default=0) < 0.25
    kinds = [flaw.get("kind", "planar" if "length" in flaw else "point") for flaw in case["flaws"]]
    assert sorted(flaw.kind for flaw in result.flaws) == sorted(kinds)
    assert (result.report["outcome"], result.report["warnings"]) == ("flaws", [])
    if name == "aluminium_notch":  # a late echo, 24 dB down
        assert min(np.hypot(row.x_mm - 5.8, row.z_mm - 22.6) for row in result.indications) < 0.5


def test_two_losses_are_the_likely_rows(measured):
    result = inspected(measured, "corrosion")
    assert (result.report["outcome"], result.report["warnings"]) == ("flaws", [])
    rows = [flaw for flaw in result.flaws if flaw.probability > 0.5]
    assert [flaw.kind for flaw in rows] == ["wall_loss"] * 2
    for row, true in zip(rows, CASES["corrosion"]["flaws"], strict=True):
        assert np.hypot(row.x_mm - true["x"], row.z_mm - true["z"]) < 0.5


def test_a_long_reflector_that_a_wrong_velocity_breaks_into_pieces(measured):
    report = kb.reconstruct(opened(measured, "long_reflector", velocity=None)).report
    assert report["outcome"] == "inconclusive"
    assert report["best_focus_velocity"] == pytest.approx(5850, rel=0.01)
    assert "unexplained_echo" in report["frames"][0]["cause"]


@pytest.mark.parametrize(
    ("name", "changes", "outcome"),
    [
        ("clean_15mhz", {}, "clear"),
        ("bump", {"water_path_mm": 8}, "inconclusive"),
        ("long_pulse", {}, "inconclusive"),
        ("long_pulse", {"velocity": 5660}, "flaws"),
    ],
)
def test_the_outcome(measured, name, changes, outcome):
    assert kb.reconstruct(opened(measured, name, **changes)).report["outcome"] == outcome


@pytest.mark.parametrize("name", WALLS)
def test_the_wall(measured, name):
    found = survey(opened(measured, name), Settings(**CASES[name]["options"]))
    thickness = found.search.wall.depth - found.setup.medium.water_path
    assert 1e3 * thickness == pytest.approx(CASES[name]["wall"], abs=0.3)
    assert found.verdict is None
    if name == "tilted_plate":
        assert found.setup.medium.water_path == pytest.approx(6.9e-3, abs=0.2e-3)
        assert np.degrees(found.setup.probe.tilt) == pytest.approx(12.1, abs=0.5)


@pytest.mark.parametrize(
    "name",
    [
        "seven_holes_plane_wave",
        failing("thick_block", reason="its 7 mm crack is listed as four points"),
    ],
)
def test_each_flaw_as_its_own_kind(measured, name):
    result, true = inspected(measured, name), CASES[name]["flaws"]
    for flaw in true:
        row = min(
            result.flaws, key=lambda row: np.hypot(row.x_mm - flaw["x"], row.z_mm - flaw["z"])
        )
        assert row.kind == ("planar" if "length" in flaw else "point")


def test_seven_close_holes_are_seven_rows(measured):
    rows = benchmark.our_rows(inspected(measured, "seven_holes_plane_wave"))
    places = sorted(row.position.real for row in rows if abs(row.position.imag - 24.5) < 1)
    wanted = [flaw["x"] for flaw in CASES["seven_holes_plane_wave"]["flaws"][:7]]
    assert places == pytest.approx(wanted, abs=0.5)


@pytest.mark.xfail(reason="their late echoes are listed as a crack", raises=AssertionError)
def test_nothing_planar_is_listed_behind_the_seven_holes(measured):
    assert {row.kind for row in inspected(measured, "seven_holes_plane_wave").flaws} == {"point"}


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("crack_taken_for_wall", ["planar", "planar"]),
        ("holes_taken_for_loss", ["point", "point"]),
        failing("lamination_as_points", ["planar"], reason="the detector leaves its ends apart"),
    ],
)
def test_loud_flaws_are_not_taken_for_the_wall(measured, name, kinds):
    truth = json.loads((measured / "misses" / f"{name}.json").read_text())
    result = kb.reconstruct(kb.read_capture(measured / "misses" / f"{name}.mfmc"))
    assert [flaw.kind for flaw in result.flaws] == kinds
    assert len(benchmark.score(truth, benchmark.our_rows(result)).found) == len(kinds)


def test_a_holes_flank_under_one_firing_is_no_wall(measured):
    capture = kb.read_capture(measured / "readers" / "all_elements_fired.mat")
    assert survey(capture, Settings()).search.wall is None


def cavities(folder):
    flags = {"pitch_mm": 26.67, "frequency_mhz": 0.05, "sampling_mhz": 1, "velocity": 2200}
    path = folder / "blocks" / "cavities.mat"
    return kb.read_capture(path, variable="data_all", axes="trace,time", elements=16, **flags)


def test_two_cavities_are_no_wall(measured):
    wall = survey(cavities(measured), Settings()).search.wall
    assert wall is None or wall.depth == pytest.approx(0.61, abs=0.025)


@pytest.mark.xfail(reason="the detector joins them into two cracks", raises=AssertionError)
def test_four_cavities_are_four_rows(measured):
    places = [(20, 240), (-100, 230), (-55, 320), (60, 335)]
    case = {"within": 25, "flaws": [{"x": x, "z": z} for x, z in places]}
    result = kb.reconstruct(cavities(measured))
    assert len(benchmark.score(case, benchmark.our_rows(result)).found) == 4


def test_one_probes_line_scan_lists_its_four_pins(measured):
    rows = benchmark.our_rows(kb.reconstruct(opened(measured, "line_scan")))
    score = benchmark.score(CASES["line_scan"], rows)
    assert (len(score.found), score.false_calls) == (4, [])


def test_a_notch_reads_the_same_in_any_region_and_pixel(measured):
    one, other = (
        kb.reconstruct(opened(measured, "aluminium_notch"), **region).flaws[0]
        for region in [
            {"x_range_mm": (0, 12), "z_range_mm": (14, 26), "pixel_mm": 0.35},
            {"x_range_mm": (-2, 12), "z_range_mm": (12, 43)},
        ]
    )
    assert (other.kind, other.length_mm) == (one.kind, pytest.approx(one.length_mm, rel=0.1))


def test_holes_under_a_bump(measured):
    result = kb.reconstruct(opened(measured, "bump"), immersed=True)
    score = benchmark.score(CASES["bump"], benchmark.our_rows(result))
    assert len(score.position_errors) == len(result.flaws) == 3
    assert max(score.position_errors) < 0.3
    true = json.loads((measured / "wave" / "bump.json").read_text())
    x = np.array(true["element_x_mm"])
    top = true["water_path_mm"] + np.interp(x, true["top"]["x_mm"], true["top"]["z_mm"])
    assert 1e3 * result.setup.top_z(1e-3 * x) == pytest.approx(top, abs=0.1)


def test_a_lone_flat_layer_is_a_flaw_and_the_sides_are_geometry(measured):
    result = kb.reconstruct(opened(measured, "long_reflector"))
    found = [(flaw.kind, flaw.z_mm) for flaw in result.flaws]
    assert found == [("planar", pytest.approx(25.5, abs=0.1))]
    assert result.setup.part.sides == pytest.approx((-0.025, 0.025), abs=1e-3)


def test_a_skin_is_no_wall(measured):
    small = Settings(x_range_mm=(0, 3), z_range_mm=(21, 24))  # the wall is sought everywhere
    assert survey(opened(measured, "wires"), small).search.wall is None


@functools.cache
def weld(folder):
    return kb.reconstruct(opened(folder, "weld"), thickness_mm=13.2)


def test_a_weld(measured):
    result = weld(measured)
    score = benchmark.score(CASES["weld"], benchmark.our_rows(result))
    root, pore, fusion = sorted(result.flaws[:3], key=lambda flaw: flaw.x_mm)
    assert len(score.position_errors) == 3
    assert len(result.flaws) <= 5
    assert all(flaw.amplitude_db < -15 for flaw in result.flaws[3:])
    assert (root.kind, pore.kind, fusion.kind) == ("planar", "point", "planar")
    assert root.height_mm == pytest.approx(2.52, abs=0.25)
    assert fusion.angle_deg == pytest.approx(60, abs=5)


def test_a_lack_of_fusion_is_sized_within_a_tenth(measured):
    fusion = max(weld(measured).flaws[:3], key=lambda flaw: flaw.x_mm)
    assert fusion.length_mm == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(("name", "gain"), [("dac", 100), ("weights", 1)])
def test_gains_and_weights_are_undone(measured, name, gain):
    plain, other = (kb.read_capture(measured / "readers" / f"{n}.mfmc") for n in ("plain", name))
    np.testing.assert_allclose(gain * other.fmc(), plain.fmc(), atol=1e-5)


def test_a_files_wrong_speed(measured):
    capture = opened(measured, "hole_5mhz", velocity=None)
    assert "the velocity seems to be about 58" in survey(capture, Settings()).verdict
    # The hole is then out of focus, and its multiple behind the wall is not.
    assert survey(opened(measured, "hole_5mhz", velocity=6110), Settings()).verdict is None
    focused = survey(capture, Settings(autofocus=True)).setup
    assert focused.medium.velocity == pytest.approx(5850, rel=0.01)


def test_unflagged_immersion(measured):
    capture = kb.read_capture(measured / "blocks" / "tilted_plate.mat")
    assert "immersed" in survey(capture, Settings()).verdict


def test_both_matlab_versions_hold_one_capture(measured):
    old, new = (kb.read_capture(measured / f"reflector_{version}.mat") for version in ("v7", "v73"))
    np.testing.assert_array_equal(old.fmc(), new.fmc())
    assert old.settings == new.settings


def test_the_score_counts_a_crack_once_and_a_second_row_at_a_hole_as_false():
    case = {
        "flaws": [{"x": 0, "z": 9, "length": 4, "angle": 90}, {"x": 5, "z": 5}, {"x": 8, "z": 8}]
    }
    rows = [benchmark.Row(at, 1, 0) for at in (7.1j, 10.9j, 5 + 5.1j, 5.2 + 5j, 1 + 9j)]
    score = benchmark.score(case, rows)
    assert (len(score.position_errors), score.length_errors, len(score.false_calls)) == (2, [3], 2)
