import csv
import json

import numpy as np
import pytest
import writers
from reference import refracted_time

import keras_bclista as kb
from keras_bclista.inspection.survey import traces
from keras_bclista.inspection.survey.choices import Options
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.phantoms.phantom import Flaw, Phantom, demo_setup

FLAWS = [Flaw(-2.13, 8.21), Flaw(1.72, 11.46, -8)]
SETUP = demo_setup().replace(
    probe=demo_setup().probe.replace(num_elements=16),
    sampling=kb.Sampling(rate=25e6, num_samples=200, start_time=1e-6),
)
REGION = {"x_range_mm": (-4, 4), "z_range_mm": (6, 13)}


def specimen(flaws=FLAWS, setup=SETUP, **options):
    return next(Phantom(setup, flaws, **options).frames())


def opened(fmc, **changes):
    return kb.read_capture(fmc, **{**writers.FLAGS, **changes})


def surveyed(fmc, options=None, **changes):
    capture = opened(fmc, **changes)
    return survey(capture, capture.fmc(), options or Options())


def assert_lists(result, flaws, within):
    """The strongest indications are these flaws, and any other is 15 dB down."""
    listed = np.array([(row.x_mm, row.z_mm) for row in result.indications[: len(flaws)]])
    for flaw in flaws:
        assert np.hypot(*(listed - flaw[:2]).T).min() < within
    assert all(row.amplitude_db < -15 for row in result.indications[len(flaws) :])


def test_no_settings_give_flaws_and_a_clipped_wall(tmp_path):
    wall = specimen([], wall_mm=16, snr_db=200)
    fmc = np.clip(specimen() + 5 * wall + np.linspace(-1, 1, 16), -8, 8)
    result = kb.reconstruct(opened(fmc))
    assert_lists(result, FLAWS, 0.1)
    assert len(result.indications) == 2
    assert result.indications[1].amplitude_db == pytest.approx(-8, abs=2)
    assert 0.5 < result.indications[0].width_mm < 2
    assert result.report["wall_depth_mm"] == pytest.approx(16, abs=0.1)
    assert result.z_mm[-1] > 16
    assert result.report["explained"] > 0.4
    assert result.report["warnings"] == []

    result.save(tmp_path)
    with open(tmp_path / "indications.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[1]["z_mm"]) == pytest.approx(result.indications[1].z_mm, abs=1e-3)
    arrays = np.load(tmp_path / "result.npz")
    assert arrays["reflectivity"].shape == (1, len(arrays["z_mm"]), len(arrays["x_mm"]), 2)
    settings = json.loads((tmp_path / "report.json").read_text())["settings"]
    assert settings["model"] == {"value": "bclista_universal", "source": "default"}
    assert settings["pulse_frequency_mhz"]["source"] == "data"


def test_dead_elements_and_gain_do_not_move_indications():
    fmc, rng = specimen(), np.random.default_rng(0)
    healthy = kb.reconstruct(opened(fmc), **REGION)
    fmc[:, 3] = fmc[:, :, 3] = 0
    fmc[:, 11], fmc[:, :, 11] = 0.02 * rng.standard_normal((2, 200, 16))
    fmc[:, 5, 6] = fmc[:, 6, 5] = 0
    damaged = kb.reconstruct(opened(1000 * fmc), **REGION)
    assert (damaged.setup.probe.dead_elements, damaged.setup.missing_pairs) == ((3, 11), ((5, 6),))
    assert_lists(damaged, [(row.x_mm, row.z_mm) for row in healthy.indications], 0.05)
    # Fitted as zeros, the lost quarter of the traces would cost 2.4 dB.
    assert damaged.indications[0].amplitude == pytest.approx(
        1000 * healthy.indications[0].amplitude, rel=0.1
    )


def test_immersion_against_an_independent_ray_trace():
    holes, elements = [(-2.2, 17.3), (1.4, 21.6)], writers.centres(16)[:, 0]
    time = 12e-6 + np.arange(260)[:, None, None] / 25e6

    def echo(arrival):
        return np.exp(-(((time - arrival) / 0.17e-6) ** 2)) * np.sin(
            2 * np.pi * 5e6 * (time - arrival)
        )

    fmc = 30 * echo(np.hypot(elements[:, None] - elements, 20e-3) / 1480)
    for x, z in holes:
        one_way = np.array(
            [
                refracted_time(1e-3 * x - element, 1e-3 * z, 10e-3, 1480, 5900)
                for element in elements
            ]
        )
        fmc += echo(one_way[:, None] + one_way)
    fmc += 0.05 * np.random.default_rng(0).standard_normal(fmc.shape)
    result = kb.reconstruct(opened(fmc, start_us=12, water_path_mm=10), x_range_mm=(-5, 5))
    assert_lists(result, holes, 0.3)


def test_what_the_fit_loses_is_listed_from_tfm():
    blunt = kb.BCFISTA(
        SETUP.replace(grid=kb.Grid.covering(SETUP.probe, (-4e-3, 4e-3), (6e-3, 13e-3), 0.3e-3)),
        30,
        0.5,
    )
    result = kb.reconstruct(opened(specimen()), blunt)
    assert [row.found_by for row in result.indications[:2]] == ["sparse", "tfm_only"]
    assert (result.indications[1].x_mm, result.indications[1].z_mm) == pytest.approx(
        FLAWS[1][:2], abs=0.2
    )
    assert "tfm_only" in result.report["warnings"][0]


def test_a_tfm_only_indication_has_its_echoes_size():
    """Far to the side, most pairs hardly hear a reflector, and TFM's mean reads low."""
    probe = SETUP.probe.replace(num_elements=32)
    grid = kb.Grid.covering(probe, (-2e-3, 11e-3), (3e-3, 10e-3), 0.3e-3)
    setup = SETUP.replace(probe=probe, grid=grid, sampling=SETUP.sampling.replace(num_samples=240))
    fmc = specimen([Flaw(0, 8), Flaw(9.3, 4.5, -10)], setup, snr_db=40)
    result = kb.reconstruct(opened(fmc), kb.BCFISTA(setup, 30, 0.5))
    missed = result.indications[1]
    assert (missed.found_by, round(missed.x_mm)) == ("tfm_only", 9)
    assert missed.amplitude == pytest.approx(10 ** (-10 / 20), rel=0.1)


@pytest.mark.parametrize(
    "flaw", [Flaw(1, 15), Flaw(1, 5.6)], ids=["at the wall", "above the region"]
)
def test_a_flaw_that_is_cut_off_is_not_passed_as_a_small_one(flaw):
    fmc = specimen([FLAWS[0], flaw], wall_mm=16)
    result = kb.reconstruct(opened(fmc), x_range_mm=(-4, 4), z_range_mm=(6, 17))
    assert any("larger than it reads" in text for text in result.report["warnings"])


def test_a_scan_survives_bad_frames_and_carries_positions(tmp_path):
    frames = np.array([specimen(seed=seed, wall_mm=16) for seed in range(6)])
    frames[0, 9, 1, 2], frames[2] = np.nan, 0
    frames[3] = specimen([], wall_mm=14)
    frames[4] = np.clip(frames[4], -0.6, 0.6)
    writers.mfmc(tmp_path / "scan", frames)
    result = kb.reconstruct(kb.read_capture(tmp_path / "scan"), **REGION)
    assert {(row.frame, row.probe_y_mm) for row in result.indications} == {(1, 2), (4, 8), (5, 10)}
    assert np.flatnonzero(np.isnan(result.tfm).all(axis=(1, 2))).tolist() == [0, 2]
    warnings = " | ".join(result.report["warnings"])
    for text in (
        "frames 0, 2: NOT INSPECTED",
        "frame 3: the wall",
        "frame 3: the fit explains under",
        "frame 4: echoes in the region are clipped",
    ):
        assert text in warnings
    result.save(tmp_path / "out")
    assert (tmp_path / "out" / "overview.png").stat().st_size > 10_000


def test_outside_its_range_the_default_model_steps_back():
    result = kb.reconstruct(opened(specimen()), pixel_mm=0.45, **REGION)
    assert result.report["settings"]["model"] == {"value": "fista", "source": "fallback"}
    assert "pixel height" in result.report["warnings"][0]
    assert_lists(result, FLAWS, 0.2)


@pytest.mark.parametrize("label", [5, None])
def test_the_pulse_comes_from_the_data(label):
    true = SETUP.replace(pulse=kb.Pulse(frequency=3.9e6, bandwidth=0.8))
    pulse = surveyed(specimen(setup=true, snr_db=10), frequency_mhz=label).setup.pulse
    assert (pulse.frequency, pulse.bandwidth) == pytest.approx((3.9e6, 0.8), rel=0.05)


def test_a_known_thickness_calibrates():
    fmc = specimen(wall_mm=16)
    by_speed = surveyed(fmc, Options(thickness_mm=16), velocity=6200).setup
    assert by_speed.medium.velocity == pytest.approx(5900, abs=15)
    by_delay = surveyed(fmc, Options(thickness_mm=16, calibrate="delay"), start_us=1.3).setup
    assert by_delay.pulse.delay == pytest.approx(0.3e-6, abs=0.02e-6)
    with pytest.raises(kb.InputError, match="too far"):
        surveyed(fmc, Options(thickness_mm=25))


def test_depths_that_are_gated_out_are_named():
    behind = surveyed(specimen(wall_mm=16), Options(z_range_mm=(6, 24))).notes.warnings
    assert any("nothing behind the wall at z = 16.0 mm" in text for text in behind)

    immersed = SETUP.replace(medium=SETUP.medium.replace(water_path=2e-3))
    warnings = surveyed(specimen(setup=immersed), water_path_mm=2).notes.warnings
    # 2.7 us there and back in the water is 8 mm of steel.
    assert any("second echo falls at z = 10.0 mm" in text for text in warnings)


def test_a_tilted_wall_is_a_wall():
    x = SETUP.probe.element_x
    below = 16e-3 + np.radians(2) * x
    lag = (
        SETUP.sampling.times[:, None, None]
        - np.sqrt(4 * np.outer(below, below) + (x[:, None] - x) ** 2) / 5900
    )
    wall = surveyed(specimen() + 5 * SETUP.pulse.waveform(lag)[..., 0]).wall
    assert (1e3 * wall.depth, np.degrees(wall.slope)) == pytest.approx((16, 2), abs=0.4)


@pytest.mark.parametrize(
    "flaws",
    [[], [Flaw(0, 24)], [Flaw(-1, 12), Flaw(1, 12)], [Flaw(x, 10) for x in np.arange(-2, 2, 0.2)]],
    ids=["noise", "deep point", "pair", "crack"],
)
def test_flaws_are_not_taken_for_a_wall(flaws):
    assert surveyed(specimen(flaws)).wall is None


def test_the_region_starts_below_the_ringing():
    time = SETUP.sampling.times[:, None, None] - 1e-6
    ringing = 20 * np.minimum(time / 0.2e-6, 1) * (time < 1.5e-6) * np.sin(2 * np.pi * 5e6 * time)
    assert 1e3 * surveyed(specimen() + ringing, start_us=0).setup.grid.z_start == pytest.approx(
        4.7, abs=0.5
    )
    assert 1e3 * surveyed(specimen(), start_us=0).setup.grid.z_start < 2.5


def test_a_flat_echo_that_repeats_on_every_trace_is_not_clipping():
    assert not traces.clipped_samples(np.rint(1000 * specimen([], wall_mm=16, snr_db=200))).any()
    assert traces.clipped_samples(np.clip(specimen(), -0.7, 0.7)).any()
