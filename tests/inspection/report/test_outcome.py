"""`clear` must be earned, and a result says what it covers."""

import re

import numpy as np
import pytest
from keras import ops
from specimens import FLAWS, REGION, SETUP, WIDE, opened, specimen

import keras_bclista as kb
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.physics.simulation import simulate_wall
from keras_bclista.physics.wall import Wall
from keras_bclista.simulation.phantom import Flaw, Phantom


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


def test_poor_coupling_is_no_all_clear():
    """Frame 1 is 26 dB down, frame 2 is lifted under half of the array, and frame 3 all over."""
    heard = np.where(np.arange(16) < 8, 1, 0.02)
    gains = [1, 0.05, np.outer(heard, heard), 0, 0.6]
    sound = specimen([], wall_mm=16, snr_db=200)
    noise = np.random.default_rng(0).normal(0, 0.05, (5, *sound.shape))
    frames = np.array([gain * sound for gain in gains]) + noise
    report = kb.reconstruct(opened(frames), scan_step_mm=1, **REGION).report
    assert [each["frame"] for each in report["frames"] if each["lost_coupling"]] == [1, 2, 3]
    assert report["outcome"] == "inconclusive"
    assert report["scope"].startswith("only 2 of 5 frames")
    assert any(text.startswith("frames 1, 2, 3: NOT INSPECTED") for text in report["warnings"])


def test_a_probe_that_leaves_the_part_inspects_nothing_there():
    capture, part = opened(np.array([plate(16)] * 2)), kb.Part(sides=(-0.02, 0.02))
    report = kb.reconstruct(capture, part=part, scan_step_mm=30, scan_along=True, **REGION).report
    assert report["outcome"] == "inconclusive"
    assert "off the part" in report["frames"][1]["error"]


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
    place = re.search(r"x = (\S+), depth (\S+) mm", result.report["verdict"]).groups()
    assert tuple(map(float, place)) == pytest.approx((1, 11), abs=0.3)


def test_a_rejected_echo_counts_beside_a_listed_flaw():
    class DoubtsTheWeaker(kb.FlawDetector):
        def call(self, inputs, training=False):
            outputs = super().call(inputs)
            is_strongest = inputs["features"][..., self.features.index("of_strongest")] > -0.01
            doubted = ops.minimum(outputs["probability"], 0.2)
            return outputs | {"probability": ops.where(is_strongest, 0.99, doubted)}

    preset = kb.from_preset("flaw_detector")
    detector = DoubtsTheWeaker.from_config(preset.get_config())
    detector.set_weights(preset.get_weights())
    fmc = plate(16, [Flaw(-3, 8, 8), Flaw(2, 11, -2)])
    result = kb.reconstruct(opened(fmc), detector=detector)
    assert (len(result.flaws), result.report["outcome"]) == (1, "inconclusive")
    assert result.report["frames"][0]["cause"] == ["unexplained_echo"]


def test_a_flat_echo_that_may_be_no_wall_is_named():
    fmc = specimen([Flaw(-2, 14)], WIDE, snr_db=40) + simulate_wall(WIDE, Wall(depth=4.2e-3), 10)
    report = kb.reconstruct(opened(fmc, start_us=0), **REGION).report
    assert any("flat echo at depth 4.2 mm may be a wall" in text for text in report["warnings"])


def test_a_likely_flaw_under_a_detectors_noise_floor_is_named():
    detector = kb.from_preset("flaw_detector")
    detector.min_significance = 1e3  # so that the flaw is under it
    result = kb.reconstruct(opened(plate(16, [Flaw(1, 11, -24)])), detector=detector, **REGION)
    assert (result.flaws, result.report["outcome"]) == ([], "inconclusive")
    place = re.search(r"x = (\S+), depth (\S+) mm may be a flaw", result.report["warnings"][0])
    assert tuple(map(float, place.groups())) == pytest.approx((1, 11), abs=0.3)


def test_a_wall_is_followed_to_any_thinness_and_not_to_its_multiple():
    depths = [16, 16, 16, 7.5, 5.2]
    frames = np.array([plate(depth, seed=seed % 3) for seed, depth in enumerate(depths)])
    result = kb.reconstruct(opened(frames))
    walls = [record["wall"]["depth_mm"] for record in result.report["frames"]]
    assert walls == pytest.approx(depths, abs=0.1)
    assert result.report["min_thickness_mm"] == pytest.approx(5.2, abs=0.1)
    found = sorted((flaw.kind, flaw.first_frame) for flaw in result.flaws)
    assert found == [("wall_loss", 3), ("wall_loss", 4)]


def test_a_focus_behind_the_wall_casts_doubt_on_it_unless_it_mirrors_a_flaw():
    def surveyed(flaws, wall_mm, **options):
        fmc = specimen(flaws, WIDE, snr_db=40) + simulate_wall(WIDE, Wall(depth=1e-3 * wall_mm), 10)
        return survey(opened(fmc, start_us=0), Settings.checked(**options))

    skin = surveyed([Flaw(-2, 14)], 4.2)
    assert (skin.search.wall, skin.setup.grid.z[-1] > 14e-3) == (None, True)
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
    verdict = survey(capture, Settings()).verdict
    assert bool(verdict) == is_wrong
    if is_wrong:
        found = re.search(r"centre (\S+) mm high and tilts it by (\S+) ", verdict).groups()
        assert tuple(map(float, found)) == pytest.approx((height_mm, tilt_deg), abs=0.3)
