import numpy as np
import pytest
from specimens import SETUP, WIDE, opened, specimen

import keras_bclista as kb
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey import faults
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.physics.simulation import simulate_wall
from keras_bclista.physics.wall import Wall
from keras_bclista.simulation import effects
from keras_bclista.simulation.flaws import Crack
from keras_bclista.simulation.phantom import Flaw


def surveyed(fmc, options=None, **changes):
    return survey(opened(fmc, **changes), options or Settings())


@pytest.mark.parametrize("label", [5, None])
def test_the_pulse_comes_from_the_data(label):
    true = SETUP.replace(pulse=kb.Pulse(frequency=3.9e6, bandwidth=0.8))
    pulse = surveyed(specimen(setup=true, snr_db=10), frequency_mhz=label).setup.pulse
    assert (pulse.frequency, pulse.bandwidth) == pytest.approx((3.9e6, 0.8), rel=0.05)


def test_a_known_thickness_calibrates():
    fmc = specimen(wall_mm=16)
    by_speed = surveyed(fmc, Settings.checked(thickness_mm=16), velocity=6200).setup
    assert by_speed.medium.velocity == pytest.approx(5900, abs=15)
    by_delay = surveyed(
        fmc, Settings.checked(thickness_mm=16, calibrate="delay"), start_us=1.3
    ).setup
    assert by_delay.pulse.delay == pytest.approx(0.3e-6, abs=0.02e-6)
    with pytest.raises(kb.InputError, match="too far"):
        surveyed(fmc, Settings.checked(thickness_mm=12))


def test_depths_that_are_gated_out_are_named():
    behind = surveyed(specimen(wall_mm=16), Settings.checked(z_range_mm=(6, 24))).warnings
    assert any("nothing behind the wall at depth 16.0 mm" in text for text in behind)

    immersed = SETUP.replace(medium=SETUP.medium.replace(water_path=2e-3))
    warnings = surveyed(specimen(setup=immersed), water_path_mm=2).warnings
    # 2.7 us there and back in the water is 8 mm of steel.
    assert any("second echo falls at depth 8.0 mm" in text for text in warnings)


def test_a_tilted_wall_is_a_wall():
    x = SETUP.probe.element_x
    below = 16e-3 + np.radians(2) * x
    lag = (
        SETUP.sampling.times[:, None, None]
        - np.sqrt(4 * np.outer(below, below) + (x[:, None] - x) ** 2) / 5900
    )
    wall = surveyed(specimen() + 5 * SETUP.pulse.waveform(lag)[..., 0]).search.wall
    assert (1e3 * wall.depth, np.degrees(wall.slope)) == pytest.approx((16, 2), abs=0.4)


@pytest.mark.parametrize(
    "flaws",
    [[], [Flaw(0, 24)], [Flaw(-1, 12), Flaw(1, 12)], [Flaw(x, 10) for x in np.arange(-2, 2, 0.2)]],
    ids=["noise", "deep point", "pair", "crack"],
)
def test_flaws_are_not_taken_for_a_wall(flaws):
    assert surveyed(specimen(flaws)).search.wall is None


def test_the_dead_zone_is_what_the_ringing_forces():
    time = SETUP.sampling.times[:, None, None] - 1e-6
    ringing = 20 * np.minimum(time / 0.2e-6, 1) * (time < 1.5e-6) * np.sin(2 * np.pi * 5e6 * time)
    # 1.5 us there and back is 4.4 mm, and wide pairs hear a little higher than that.
    assert 3 < 1e3 * surveyed(specimen() + ringing, start_us=0).setup.grid.z_start < 5
    assert 1e3 * surveyed(specimen(), start_us=0).setup.grid.z_start < 1


def test_a_flat_echo_that_repeats_on_every_trace_is_not_clipping():
    assert not faults.clipped_samples(np.rint(1000 * specimen([], wall_mm=16, snr_db=200))).any()
    assert faults.clipped_samples(np.clip(specimen(), -0.7, 0.7)).any()


def wide(flaws=(), **options):
    return specimen(list(flaws), WIDE, **options)


def surveyed_wide(fmc, options=None, **changes):
    return surveyed(fmc, options, **{"start_us": 0, **changes})


def test_the_pulse_has_its_tail():
    measured = surveyed_wide(wide(wall_mm=18, snr_db=30, effects=["tail", "scatter"])).setup.pulse
    time = np.linspace(-2, 6, 81) / 5e6
    actual, found = (pulse.waveform(time, 2) for pulse in (effects.with_tail(WIDE).pulse, measured))
    assert np.abs(found - actual).max() < 0.05


@pytest.mark.parametrize(("behind_mm", "level_db", "limit"), [(2, -8, 0.02), (1, -1, 0.05)])
def test_a_second_flaw_is_not_taken_for_the_tail(behind_mm, level_db, limit):
    flaws = [Flaw(1, 10), Flaw(1, 10 + behind_mm, level_db)]
    measured = surveyed_wide(wide(flaws, snr_db=30)).setup.pulse
    assert np.hypot(*measured.waveform(np.array(2e-3 * behind_mm / 5900), 2)) < limit


@pytest.mark.parametrize("clutter", ["ring-down", "surface-wave", "plies", "grain"])
@pytest.mark.slow
def test_the_wall_is_found_behind_clutter_and_nothing_is_warned_of(clutter):
    found = surveyed_wide(wide([Flaw(2, 9)], wall_mm=18, effects=["tail", "scatter", clutter]))
    assert 1e3 * found.search.wall.depth == pytest.approx(18, abs=0.1)
    assert (found.warnings, found.verdict) == ((), None)


@pytest.mark.parametrize("clutter", ["ring-down", "plies"])
def test_without_a_wall_clutter_hides_nothing(clutter):
    found = surveyed_wide(wide([Flaw(2, 20)], effects=[clutter]))
    assert found.search.wall is None
    assert found.setup.grid.z[-1] > 30e-3


def test_a_louder_lamination_is_not_the_wall():
    fmc = wide(cracks=[Crack(0, 8, 14, 0)]) + simulate_wall(WIDE, Wall(depth=19e-3), 1.5)
    assert 1e3 * surveyed_wide(fmc).search.wall.depth == pytest.approx(19, abs=0.1)


def test_a_walls_second_echo_is_not_a_deeper_wall():
    fmc = wide(wall_mm=9) + simulate_wall(WIDE, Wall(depth=17.6e-3), 3)
    assert 1e3 * surveyed_wide(fmc).search.wall.depth == pytest.approx(9, abs=0.1)


def test_a_wall_under_half_the_array_hides_nothing_beside_it():
    found = surveyed_wide(wide(cracks=[Crack(12, 12, 22, 0)]))
    assert found.search.open_side[0] == -1
    assert found.setup.grid.z[-1] > 20e-3
    assert "only part of the array" in found.warnings[0]


@pytest.mark.parametrize("wall_mm", [18, None])
@pytest.mark.slow
def test_a_wrong_speed_is_named_and_autofocus_mends_it(wall_mm):
    fmc = wide([Flaw(2, 11)], wall_mm=wall_mm)
    found = surveyed_wide(fmc, velocity=6300)
    assert found.best_velocity == pytest.approx(5900, rel=0.005)
    assert f"about {round(found.best_velocity, -1):.0f} m/s" in found.verdict
    slightly_off = surveyed_wide(fmc, velocity=6130)
    assert (slightly_off.verdict, slightly_off.warnings[0][:18]) == (None, "the velocity seems")
    mended = surveyed_wide(fmc, Settings(autofocus=True), velocity=6300)
    assert mended.setup.medium.velocity == pytest.approx(5900, rel=0.005)
    (warning,) = mended.warnings
    assert warning.startswith("the calibration moves the velocity from 6300 to ")
    late = surveyed_wide(fmc, Settings(autofocus=True, calibrate="delay"), start_us=0.6)
    assert late.setup.pulse.delay == pytest.approx(0.6e-6, abs=0.04e-6)


@pytest.mark.parametrize("wall_mm", [18, None])
def test_a_capture_that_the_model_does_not_fit_gets_a_verdict(wall_mm):
    fmc, order = wide([Flaw(2, 9)], wall_mm=wall_mm), np.random.default_rng(0).permutation(32)
    assert "order" in surveyed_wide(fmc[:, order][:, :, order]).verdict
    assert "`pitch_mm`" in surveyed_wide(fmc, pitch_mm=0.3, element_width_mm=0.25).verdict


def test_unflagged_immersion_gets_a_verdict():
    water = WIDE.replace(medium=kb.Medium(velocity=1480, beam_spread=True))
    water = water.replace(sampling=kb.Sampling(rate=25e6, num_samples=700))
    assert "`water_path_mm`" in surveyed_wide(specimen([], water, wall_mm=15)).verdict


def test_errors_name_python_arguments():
    with pytest.raises(kb.InputError, match="`dynamic_range_db` must be"):
        kb.reconstruct(opened(specimen()), dynamic_range_db=-3)
