"""`clear` must be earned, and a result says what it covers."""

import re

import numpy as np
import pytest
from specimens import FLAWS, REGION, SETUP, WIDE, opened, specimen

import keras_bclista as kb
from keras_bclista.inspection.survey.options import Options
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.phantoms.phantom import Flaw, Phantom
from keras_bclista.physics.simulation import simulate_wall
from keras_bclista.physics.wall import Wall


def plate(depth_mm, flaws=(), seed=0):
    """With the multiples of its wall."""
    orders = [order for order in range(1, 5) if order * depth_mm < 25]
    walls = (
        simulate_wall(SETUP, Wall(depth=1e-3 * n * depth_mm), 4 * 0.45 ** (n - 1)) for n in orders
    )
    return specimen(flaws, seed=seed) + sum(walls)


def test_a_sound_plate_is_clear_over_a_stated_region_and_level(tmp_path, bclista):
    Phantom(SETUP, [], wall_mm=16).save(tmp_path / "a.mfmc")
    code, printed, _ = bclista("reconstruct", tmp_path / "a.mfmc", "--out", tmp_path / "out")
    outcome, scope = printed.splitlines()[:2]
    assert (code, outcome) == (0, "CLEAR: no flaw")
    assert re.match(r"Covers x = -\d.\d to \d.\d mm, depth \d.\d to 16.0 mm, down to 40 dB", scope)


def test_a_run_over_part_of_the_file_and_of_the_depth_says_so(tmp_path):
    frames = np.array([plate(16, FLAWS * (seed > 2), seed) for seed in range(7)])
    result = kb.reconstruct(opened(frames), frames=slice(0, 2), **REGION)
    assert (result.report["outcome"], result.report["verdict"]) == ("clear", None)
    result.save(tmp_path)
    header = (tmp_path / "report.html").read_text("utf-8").split("</header>")[0]
    assert "only frames 0 to 1 of the file&#39;s 7 frames" in header
    assert "only part of the thickness, which reaches 16.0 mm" in header


@pytest.mark.parametrize(("flaws", "outcome"), [([], "inconclusive"), (FLAWS, "flaws")])
def test_a_lost_frame_forbids_an_all_clear(flaws, outcome):
    frames = np.array([plate(16, flaws), specimen([], seed=1), plate(16, flaws, 2)])
    assert kb.reconstruct(opened(frames), **REGION).report["outcome"] == outcome


def test_a_chance_peak_does_not_vouch_for_an_uncoupled_frame(monkeypatch):
    from keras_bclista.inspection.findings import scan

    monkeypatch.setattr(scan, "MIN_SIGNIFICANCE", 1e3)  # so that the peak counts as chance
    frames = np.array([plate(16), specimen([Flaw(0, 6.8)], seed=1), plate(16, seed=2)])
    result = kb.reconstruct(opened(frames), scan_step_mm=1, **REGION)
    assert [record["lost_coupling"] for record in result.report["frames"]] == [False, True, False]
    assert (result.flaws, result.report["outcome"]) == ([], "inconclusive")


@pytest.mark.parametrize(
    ("effects", "find_wall", "outcome"),
    [([], True, "inconclusive"), ([], False, "clear"), (["grain"], True, "clear")],
)
def test_without_a_wall_something_must_show_that_sound_entered(effects, find_wall, outcome):
    result = kb.reconstruct(opened(specimen([], effects=effects)), find_wall=find_wall, **REGION)
    assert result.report["outcome"] == outcome


@pytest.mark.parametrize("probability", [1e-3, 0.2])
def test_a_strong_echo_that_is_not_listed_is_not_clear(probability):
    detector = kb.from_preset("flaw_detector")
    detector.calibration.assign([0, np.log(probability / (1 - probability))])  # it loses every flaw
    result = kb.reconstruct(opened(plate(16, [Flaw(1, 11)])), detector=detector)
    assert (result.flaws, result.report["outcome"]) == ([], "inconclusive")
    place = re.search(r"x = (\S+), z = (\S+) mm", result.report["verdict"]).groups()
    assert tuple(map(float, place)) == pytest.approx((1, 11), abs=0.3)


@pytest.mark.parametrize(("num_frames", "outcome"), [(1, "inconclusive"), (2, "clear")])
def test_a_likely_flaw_under_the_noise_floor_is_named(monkeypatch, num_frames, outcome):
    from keras_bclista.inspection.inspector import listing

    monkeypatch.setattr(listing, "MIN_SIGNIFICANCE", 1e3)  # so that the flaw is under it
    frames = np.array([plate(16, [Flaw(1, 11, -24)], seed) for seed in range(num_frames)])
    result = kb.reconstruct(opened(frames), **REGION)
    assert (result.flaws, result.report["outcome"]) == ([], outcome)
    place = re.search(r"x = (\S+), z = (\S+) mm may be a flaw", result.report["warnings"][0])
    assert tuple(map(float, place.groups())) == pytest.approx((1, 11), abs=0.3)


@pytest.mark.parametrize("thin_mm", [7.5, 5.2])
def test_a_wall_is_followed_to_any_thinness_and_not_to_its_multiple(thin_mm):
    result = kb.reconstruct(opened(np.array([plate(16), plate(16, seed=1), plate(thin_mm)])))
    assert result.report["frames"][2]["wall"]["depth_mm"] == pytest.approx(thin_mm, abs=0.1)
    assert result.report["min_thickness_mm"] == pytest.approx(thin_mm, abs=0.1)
    assert [(flaw.kind, flaw.first_frame) for flaw in result.flaws] == [("wall_loss", 2)]


def test_a_focus_behind_the_wall_casts_doubt_on_it_unless_it_mirrors_a_flaw():
    def surveyed(flaws, wall_mm, **options):
        fmc = specimen(flaws, WIDE, snr_db=40) + simulate_wall(WIDE, Wall(depth=1e-3 * wall_mm), 10)
        return survey(opened(fmc, start_us=0), Options.from_mm(**options))

    skin = surveyed([Flaw(-2, 14)], 4.2)
    assert (skin.search.wall, skin.setup.grid.z[-1] > 14e-3) == (None, True)
    assert "flat echo at z = 4.2 mm may be a wall" in skin.warnings[0]
    assert surveyed([Flaw(-2, 14)], 4.2, thickness_mm=4.2).search.wall
    assert surveyed([Flaw(2, 8), Flaw(2, 22, -4)], 15).search.wall


def under_a_wedge(tilt_deg, height_mm):
    """The surface's echo, from the mirror image of each element."""
    along, tilt = SETUP.probe.along, np.radians(tilt_deg)
    x, height = along * np.cos(tilt), 1e-3 * height_mm + along * np.sin(tilt)
    arrival = np.hypot(x - x[:, None], height + height[:, None]) / 2330
    lag = np.arange(600)[:, None, None] / 25e6 - arrival
    noise = 0.01 * np.random.default_rng(0).standard_normal(lag.shape)
    return np.exp(-((lag / 0.17e-6) ** 2)) * np.cos(2 * np.pi * 5e6 * lag) + noise


@pytest.mark.parametrize(
    ("tilt_deg", "height_mm", "is_wrong"),
    [
        (36, 9, False),
        (36.5, 9.4, False),
        (-36, 9, True),
        (31, 9, True),
        (36, 7, True),
        (36, 12, True),
    ],
)
def test_a_wedges_own_echo_checks_its_geometry(tilt_deg, height_mm, is_wrong):
    stated = {"wedge_angle_deg": 36, "water_path_mm": 9, "couplant_velocity": 2330}
    capture = opened(under_a_wedge(tilt_deg, height_mm), start_us=0, shear_velocity=3230, **stated)
    verdict = survey(capture, Options()).verdict
    assert bool(verdict) == is_wrong
    if is_wrong:
        found = re.search(r"centre (\S+) mm high and tilts it by (\S+) ", verdict).groups()
        assert tuple(map(float, found)) == pytest.approx((height_mm, tilt_deg), abs=0.3)
