"""Simulated frames with flaws that an `Inspector` should list, on which its export is checked."""

import numpy as np
from scipy import ndimage

from keras_bclista.physics.beam import visibility
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.simulation import simulate, simulate_wall
from keras_bclista.physics.wall import Wall

# Amplitudes are over that of the strongest flaw's echo.
_WALL_AMPLITUDE = 4.0
_NOISE_AMPLITUDE = 0.02
# In wavelengths from its middle: long enough to be sized as planar, and tilted by 14 degrees.
_CRACK = np.linspace(-1.5, 1.5, 16) * (1 + 0.25j)


def trial_frames(setup: Setup, wall: Wall | None, dead_zone: float) -> np.ndarray:
    """(2, time, receiver, firing): a frame with two points, and one with a crack."""
    first, second = _roomiest_places(setup, wall, dead_zone)
    frames = np.array(
        [
            _echo(setup, first) + _echo(setup, second) / 2,
            _echo(setup, first + setup.wavelength * _CRACK),
        ]
    )
    if wall:
        frames += simulate_wall(setup, wall, _WALL_AMPLITUDE)
    noise = np.random.default_rng(0).standard_normal(frames.shape, np.float32)
    return np.asarray(frames + _NOISE_AMPLITUDE * noise * setup.pair_mask, np.float32)


def _echo(setup: Setup, places: np.ndarray) -> np.ndarray:
    depths = np.maximum(places.imag, setup.top_z(places.real) + setup.wavelength / 4)
    fmc = simulate(setup, places.real, depths)
    return np.asarray(fmc / (np.abs(fmc).max() or 1))


def _roomiest_places(setup: Setup, wall: Wall | None, dead_zone: float) -> np.ndarray:
    """Two, as x + 1j z: far from each other, and from the edges of what is inspected."""
    grid = setup.grid
    x, z = np.meshgrid(grid.x, grid.z)
    left, right = (setup.part or Part()).span
    top = np.maximum(setup.top_z(x), dead_zone)
    back = wall.depth_at(x) if wall else setup.back_z(x)
    is_inspected = (visibility(setup).max(axis=0) >= 1) & (x > left) & (x < right)
    is_inspected &= (z > top) & (z < back)
    steps = grid.z_step, grid.x_step
    room = ndimage.distance_transform_edt(np.pad(is_inspected, 1), steps)[1:-1, 1:-1].ravel()
    places = np.ravel(x + 1j * z)
    first = places[room.argmax()]
    second = places[np.minimum(room, np.abs(places - first) / 2).argmax()]
    return np.array([first, second])
