"""The wall's echo times, and which specular echo is the wall."""

import numpy as np
import pytest
from keras import ops
from specimens import WIDE

import keras_bclista as kb
from keras_bclista.inspection.frame.mirrors import MAX_SINE, Mirror, Mirrors
from keras_bclista.inspection.frame.specular import SpecularEchoes
from keras_bclista.inspection.frame.wall_choice import find_wall

ALL, LEFT, RIGHT, MIDDLE = [1] * 6, [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], [0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize(("row", "tilt"), [(20.3, 0), (47.5, 0.9), (90.9, -1)])
def test_a_planes_echo_comes_from_the_transmitters_mirror_image(row, tilt):
    mirrors = Mirrors(WIDE, 1e-3)
    first, second = WIDE.distinct_pairs
    table = np.float32(mirrors.arrival_table(WIDE.distinct_pairs))
    found = mirrors.arrivals(table, Mirror(*np.float32([[row], [tilt]]), np.int32([0])))
    x, sine = WIDE.probe.element_x, MAX_SINE * tilt
    to_plane = 1e-3 + row * WIDE.wavelength / 4 + sine * x[first]
    image = x[first] + 2 * to_plane * complex(-sine, np.sqrt(1 - sine**2))
    periods = np.abs(image - x[second]) / WIDE.wavelength
    np.testing.assert_allclose(found[0] * 5e6 / 25e6, periods, atol=0.1)


@pytest.mark.parametrize("tilt", [-1, 0.9])
def test_a_steep_plane_turns_a_plane_wave_by_twice_its_tilt(tilt):
    setup = WIDE.replace(firings=[kb.Firing(delays=[0] * 32, weights=[1] * 32)])
    mirrors = Mirrors(setup, 1e-3)
    table = np.float32(mirrors.arrival_table(setup.distinct_pairs))
    found = mirrors.arrivals(table, Mirror(*np.float32([[60], [tilt]]), np.int32([0])))
    x, angle = setup.probe.element_x, np.arcsin(MAX_SINE * tilt)
    distance = 1e-3 + 60 * setup.wavelength / 4
    periods = (2 * distance * np.cos(angle) + x * np.sin(2 * angle)) / setup.wavelength
    is_in_beam = np.abs(x - distance * np.tan(2 * angle)) < 0.8 * x[-1]
    np.testing.assert_allclose(np.array(found[0])[is_in_beam] / 5, periods[is_in_beam], atol=0.1)


def echo(depth, strength, under=ALL, as_point=0.4, rise=20, tilt=0):
    """`strength` is without the beam's spread, and `as_point` is over the surface's amplitude."""
    local = strength * np.array(under) / np.sqrt(depth)
    rms = np.sqrt(np.mean(local**2))
    return depth, local.mean(), as_point * local.mean(), rms, local, rise, tilt


def chosen(*echoes, expected=(0, 0)):
    depth, as_surface, as_point, rms, local, rise, tilt = (
        ops.convert_to_tensor(np.float32(each)) for each in zip(*echoes, strict=True)
    )
    unused = dict.fromkeys(["magnitudes", "brightest", "has_grain"])
    heard = SpecularEchoes(
        mirror=Mirror(None, tilt, None),
        depth=depth,
        as_surface=as_surface,
        as_point=as_point,
        is_under=depth > 0,
        rms=rms,
        by_subaperture=local,
        rise=rise,
        noise=1e-4,
        **unused,
    )
    choice = find_wall(heard, *expected)
    names = [name for name in ("is_wall", "is_doubted", "is_ambiguous") if getattr(choice, name)]
    return (float(depth[int(choice.index[0])]), *names) if names else None


WALL = 16, "is_wall"
CASES = {
    "multiples": ([echo(16, 1), echo(32, 0.7), echo(48, 0.5)], WALL),
    "a clipped first echo": ([echo(16, 0.5), echo(32, 1)], WALL),
    "a probe's delay": ([echo(16, 1), echo(30.8, 0.8)], WALL),
    "a converted wave": ([echo(16, 1), echo(22.5, 0.15), echo(32, 0.7)], WALL),
    "a louder lamination": ([echo(7, 1, LEFT), echo(14, 0.8, LEFT), echo(16, 0.4, RIGHT)], WALL),
    "one at half the depth": ([echo(8, 1, LEFT), echo(16, 0.8, RIGHT)], WALL),
    "a faint line at half the depth": ([echo(8, 0.15), echo(16, 1)], WALL),
    "two cracks whose depths add up": (
        [echo(5, 0.6, LEFT), echo(11, 0.3, MIDDLE, 1.7), echo(16, 1, RIGHT, 0.9)],
        WALL,
    ),
    "a large hole's flank": ([echo(5, 1, as_point=1.1, tilt=1.1), echo(10, 0.4, ALL, 2)], None),
    "a hole's mirror image": (
        [echo(10, 0.1, MIDDLE, 3), echo(16, 1), echo(22, 0.1, MIDDLE, 3)],
        WALL,
    ),
    "a hole": ([echo(16, 1, MIDDLE, 3)], None),
    "a bump in the grain": ([echo(16, 1, as_point=1.1, rise=1)], None),
    "a crack": ([echo(16, 1, MIDDLE)], (16, "is_doubted")),
    "plies": ([echo(7, 1), echo(11.5, 0.9), echo(16, 1)], (16, "is_doubted")),
    "a skin": ([echo(4, 1), echo(14, 0.2, MIDDLE, 3)], (4, "is_doubted")),
    "a hole behind it": (
        [echo(16, 1), echo(22, 0.2, MIDDLE, 3), echo(32, 0.7)],
        (*WALL, "is_ambiguous"),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_which_echo_is_the_wall(case):
    echoes, expected = CASES[case]
    assert chosen(*echoes) == expected


def test_an_expected_depth_lifts_a_doubt_but_never_outvotes_a_deeper_wall():
    assert chosen(echo(16, 1, MIDDLE), expected=(15, 17)) == WALL
    assert chosen(echo(9, 1, LEFT), echo(16, 1, RIGHT), expected=(9, 9)) == WALL
