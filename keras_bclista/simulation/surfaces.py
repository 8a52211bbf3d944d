"""Cracks, holes and uneven walls as rows of point scatterers. They cast no shadows.

A position is the complex number x + 1j z.
"""

import math
from collections.abc import Sequence

import numpy as np

from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.flaws import Crack, Hole, Loss

_POINTS_PER_WAVELENGTH = 6

Scatterers = tuple[np.ndarray, np.ndarray]  # positions and amplitudes


def loudness(setup: Setup, places: np.ndarray) -> np.ndarray:
    """The mean size of the echoes of unit reflectors, in the view that hears each best."""
    routes = (rays.route(setup, places.real, places.imag, view) for view in setup.views)
    powers = [
        np.mean(np.abs(r.out_gain) ** 2, -1) * np.mean(np.abs(r.back_gain) ** 2, -1) for r in routes
    ]
    return np.asarray(np.sqrt(np.max(powers, axis=0)))


def crack(setup: Setup, shape: Crack, size: float) -> Scatterers:
    count = math.ceil(_POINTS_PER_WAVELENGTH * 1e-3 * shape.length_mm / setup.wavelength) + 1
    return _mirror(setup, 1e-3 * np.linspace(shape.tips_mm[0], shape.tips_mm[1], count + 1), size)


def hole(setup: Setup, shape: Hole, size: float) -> Scatterers:
    """Its near side, which fades where it turns away from the array."""
    radius = 1e-3 * shape.diameter_mm / 2
    count = math.ceil(_POINTS_PER_WAVELENGTH * math.pi * radius / setup.wavelength) + 3
    turns = np.linspace(-np.pi / 2, np.pi / 2, count + 1)
    rim = 1e-3 * complex(shape.x_mm, shape.z_mm) - 1j * radius * np.exp(1j * turns)
    places, amplitude = _mirror(setup, rim, size)
    return places, amplitude * np.cos((turns[1:] + turns[:-1]) / 2)


def wall(
    setup: Setup, depth: float, losses: Sequence[Loss], travel: float, size: float
) -> Scatterers:
    reach = setup.probe.aperture / 2 + depth - setup.medium.water_path
    left, right = min(travel, 0) - reach, max(travel, 0) + reach
    x = np.arange(left, right, setup.wavelength / _POINTS_PER_WAVELENGTH)
    z = np.full(len(x), depth)
    for loss in losses:
        across = np.clip(2 * (1e3 * x - loss.x_mm) / loss.width_mm, -1, 1)
        z -= 1e-3 * loss.depth_mm * np.cos(np.pi / 2 * across) ** 2
    places, amplitude = _mirror(setup, x + 1j * z, size)
    # A wall that simply ended would echo from its ends.
    to_end = np.minimum(places.real - left, right - places.real)
    return places, amplitude * np.sin(np.pi / 2 * np.minimum(2 * to_end / reach, 1)) ** 2


def _mirror(setup: Setup, outline: np.ndarray, size: float) -> Scatterers:
    """Points whose echoes, where the outline is flat and wide, add up to `size`."""
    places, medium = (outline[1:] + outline[:-1]) / 2, setup.medium
    ratio = medium.couplant_velocity / medium.velocity
    distance = places.imag - medium.water_path * (1 - ratio)
    fresnel_zone = np.sqrt(setup.wavelength * distance / 2)
    head_on = rays.one_way(setup, 0, places.imag)[1] ** 2
    if setup.is_angled or setup.firings:
        head_on = loudness(setup, places.mean(keepdims=True))
    return places, size * np.abs(np.diff(outline)) / (fresnel_zone * head_on)
