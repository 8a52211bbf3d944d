"""The elastic solver against closed forms. Lengths are in mm and times in us."""

import elastic_reference as exact
import numpy as np
import pytest
from reference import refracted_time, relative_error
from scipy import signal

import keras_bclista as kb

RATE, WIDTH = 200, 0.2
FREE = {"probe_impedance": 0, "threads": 1}
OFFSETS = [0, 3, 7, 10, 14]


def elements_at(places, duration, bandwidth=0.6, **medium):
    positions = [1e-3 * place for place in places]
    return kb.Setup(
        probe=kb.Probe(
            num_elements=len(places), pitch=1e-3, element_width=1e-3 * WIDTH, positions=positions
        ),
        pulse=kb.Pulse(frequency=5e6, bandwidth=bandwidth),
        medium=kb.Medium(velocity=1e3 * exact.L, shear_velocity=1e3 * exact.T, **medium),
        sampling=kb.Sampling(rate=1e6 * RATE, num_samples=round(RATE * duration)),
        grid=kb.Grid(x_start=0, x_step=1e-3, num_x=1, z_start=1, z_step=1e-3, num_z=1),
    )


def echo_near(trace, expected):
    """The time and the size of the envelope's peak."""
    lag = np.arange(len(trace)) / RATE - expected
    envelope = np.abs(signal.hilbert(trace * np.exp(-((lag / 0.6) ** 8)))) * (np.abs(lag) < 0.3)
    return envelope.argmax() / RATE, envelope.max()


@pytest.fixture(scope="module")
def half_space():
    return kb.simulate_full_wave(elements_at(OFFSETS, 9), kb.Part(), **FREE)


@pytest.fixture(scope="module")
def wall_echoes(half_space):
    """(time, offset): those of a 12 mm plate, without the direct waves."""
    plate = kb.simulate_full_wave(elements_at(OFFSETS, 9), kb.Part(thickness=12e-3), **FREE)
    return (plate - half_space)[..., 0]


@pytest.mark.parametrize(
    "speed", [exact.L, exact.rayleigh_speed()], ids=["longitudinal", "rayleigh"]
)
def test_the_speed_along_a_free_surface(half_space, speed):
    near, far = (echo_near(half_space[:, at, 0], OFFSETS[at] / speed)[0] for at in (2, 4))
    assert (OFFSETS[4] - OFFSETS[2]) / (far - near) == pytest.approx(speed, rel=0.01)


@pytest.mark.parametrize(("modes", "element"), [("LL", 0), ("LL", 4), ("LT", 2), ("LT", 4)])
def test_the_speeds_through_the_bulk(wall_echoes, modes, element):
    """Each leg's speed, from the time of the back wall's plain and mode-converted echoes."""
    time, *_ = exact.wall_echo(OFFSETS[element], 12, modes)
    within = 0.003 if modes == "LL" else 0.007
    assert echo_near(wall_echoes[:, element], time)[0] == pytest.approx(time, rel=within)


@pytest.mark.parametrize(
    ("modes", "element"), [("LL", 1), ("LL", 2), ("LL", 3), ("LT", 2), ("LT", 3), ("LT", 4)]
)
def test_a_free_surfaces_reflection_coefficients(wall_echoes, modes, element):
    def measured_over_exact(modes, element):
        time, size, slowness = exact.wall_echo(OFFSETS[element], 12, modes)
        return (
            echo_near(wall_echoes[:, element], time)[1] / size / np.sinc(WIDTH * 5 * slowness) ** 2
        )

    assert measured_over_exact(modes, element) == pytest.approx(
        measured_over_exact("LL", 0), rel=0.03
    )


@pytest.mark.slow
def test_a_round_hole_scatters_as_its_series_says():
    """A back wall at the same distance calibrates it. The ripple is the creeping wave's."""
    setup, distance, radius = elements_at([0], 6.9, 0.9), 16, 0.5
    hole = kb.simulate_full_wave(setup, kb.Part(), [kb.Hole(0, distance, 2 * radius)], **FREE)
    wall = kb.simulate_full_wave(setup, kb.Part(thickness=1e-3 * distance), **FREE)
    time, frequencies = np.arange(len(hole)) / RATE, np.arange(2, 6.5, 0.5)
    transform = np.exp(-2j * np.pi * np.outer(frequencies, time)) * np.clip(time - 3.5, 0, 1)
    ratio = np.abs(transform @ hole[:, 0, 0]) / np.abs(transform @ wall[:, 0, 0])
    series = [exact.hole_backscatter(frequency, radius) for frequency in frequencies]
    np.testing.assert_allclose(ratio * np.sqrt(distance / 2), series, rtol=0.08)


def rough_part(cell_mm=None, grain=None, **setup):
    part = kb.Part(
        thickness=4e-3,
        sides=(-3e-3, 3.5e-3),
        weld=kb.Weld(centre=1e-3, bead_width=2e-3, bead_height=0.5e-3),
    )
    flaws = [kb.Hole(-1.1, 2.2, 0.9), kb.Loss(-1.5, 2, 0.5)]
    setup = elements_at([-1.5, 0, 1.2], 2.4).replace(**setup)
    return kb.simulate_full_wave(setup, part, flaws, grain, cell_mm=cell_mm, threads=1)


def test_reciprocity():
    fmc = rough_part(grain=kb.Grain(0.3, 0.05))
    assert relative_error(fmc[100:, 0, 2], fmc[100:, 2, 0]) < 1e-3


@pytest.mark.slow
def test_it_converges_with_the_square_of_the_cell():
    coarse, fine, finest = (rough_part(cell)[150:] for cell in (0.08, 0.04, 0.02))
    assert relative_error(fine, finest) < relative_error(coarse, finest) / 3


def test_a_firing_is_the_sum_of_its_elements():
    fmc = rough_part()
    fired = rough_part(firings=[kb.Firing(delays=(0, 0, 20 / RATE * 1e-6), weights=(1, 0, -0.5))])
    assert relative_error(fired[20:, :, 0], fmc[20:, :, 0] - 0.5 * fmc[:-20, :, 2]) < 1e-3


def test_attenuation_is_in_decibels_along_the_path():
    clear, lossy = (
        kb.simulate_full_wave(elements_at([0], 2.6, attenuation=each), kb.Part(thickness=6e-3))
        for each in (0, 500)
    )
    sizes = [echo_near(fmc[:, 0, 0], 12 / exact.L)[1] for fmc in (clear, lossy)]
    assert 20 * np.log10(sizes[0] / sizes[1]) == pytest.approx(6, abs=0.1)


def test_a_crack_passes_nothing():
    setup, part = elements_at([0], 2.8), kb.Part(thickness=6e-3)
    sound, laminated = (
        kb.simulate_full_wave(setup, part, flaws, x_range_mm=(-10, 10))[:, 0, 0]
        for flaws in ([], [kb.Crack(0, 4.5, 20, 7)])
    )
    thicker = kb.simulate_full_wave(setup, kb.Part(), [kb.Crack(0, 4.5, 20, 7)])[:, 0, 0]
    assert np.abs(laminated - thicker)[380:].max() < 0.1 * np.abs(sound[380:]).max()


def test_immersion_has_the_times_of_snell_and_the_sizes_of_plane_waves():
    setup = elements_at([0, 2], 8.2, water_path=4e-3, density_ratio=0.127)
    fmc = kb.simulate_full_wave(setup, kb.Part(thickness=6e-3), cell_mm=0.05)
    surface = np.hypot(8, 2) / 1.48
    wall = 2e6 * refracted_time(1e-3, 10e-3, 4e-3, 1480, 1e3 * exact.L)
    assert [echo_near(fmc[:, 1, 0], time)[0] for time in (surface, wall)] == pytest.approx(
        [surface, wall], abs=0.015
    )
    water, metal = 0.127 * 1.48, exact.L
    reflected = (metal - water) / (metal + water)
    spread = np.sqrt(4 / (4 + 6 * exact.L / 1.48))
    first, second = (
        echo_near(fmc[:, 0, 0], time)[1] for time in (8 / 1.48, 8 / 1.48 + 12 / exact.L)
    )
    assert second / first == pytest.approx((1 - reflected**2) / reflected * spread, rel=0.05)


@pytest.mark.parametrize(
    ("part", "flaws", "cause"),
    [
        (kb.Part(thickness=4e-3), [kb.Hole(0, 9, 1)], "outside the part"),
        (kb.Part(), [kb.Hole(0, 2, -1)], "a size above 0"),
        (kb.Part(), [kb.Loss(0, 2, 1)], "needs a back wall"),
        (kb.Part(outer_radius=5e-3), [], "curved, or ends, under a probe in contact"),
    ],
)
def test_an_impossible_specimen_names_its_cause(part, flaws, cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.simulate_full_wave(elements_at([-2, 2], 2), part, flaws)
