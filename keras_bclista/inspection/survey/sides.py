"""A block's sides beyond the array, from the corners that they make with the back wall.

A corner mirrors the whole array, so even pairs far apart hear it, by way of a good part of the
side's height. A short crack echoes to those only as a point does.
"""

import numpy as np
from scipy import signal

from keras_bclista.imaging.echoes import Echoes
from keras_bclista.inspection.frame.table import FAR_AWAY
from keras_bclista.physics import rays
from keras_bclista.physics.wall import Wall

_MIN_CORNER_COHERENCE = 0.06  # the side reflects at a grazing angle, with a sign that changes


def find_sides(echoes: Echoes, wall: Wall) -> tuple[float, float] | None:
    """For an array in contact. One of the two may lie at `FAR_AWAY`."""
    setup, step = echoes.setup, echoes.setup.wavelength / 4
    beyond = setup.probe.aperture / 2 + np.arange(0, wall.depth / 2, step)
    left, right = (_corner(echoes, wall, side * beyond) for side in (-1, 1))
    return (left or -FAR_AWAY, right or FAR_AWAY) if left or right else None


def _corner(echoes: Echoes, wall: Wall, x: np.ndarray) -> float | None:
    setup, z = echoes.setup, wall.depth_at(x)
    mirrored = rays.route(setup, 2 * x[:, None] - setup.probe.element_x, 2 * z[:, None]).out_time
    values = echoes.at(mirrored[:, echoes.second, echoes.first] + rays.time_offset(setup) / 2)
    as_corner = np.abs(values.mean(axis=1))
    # At the array's end the path merges with the wall's own echo, so only a peak counts.
    peaks, shapes = signal.find_peaks(as_corner, prominence=0)
    if not len(peaks):
        return None
    best, around = peaks[shapes["prominences"].argmax()], np.linspace(-1, 1, 9) * setup.wavelength
    # A flaw above it makes a corner with the wall too, but a side sends no direct echo.
    above = np.arange(z[best] / 8, z[best], setup.wavelength / 2)
    depths = np.concatenate([above, z[best] + around])
    points = echoes.from_points(x[best] + around, depths[:, None])[0]
    as_point = np.abs(echoes.at(points).mean(axis=-1)).max()
    coherence = shapes["prominences"].max() ** 2 / np.mean(np.abs(values[best]) ** 2)
    return (
        float(x[best]) if coherence > _MIN_CORNER_COHERENCE and as_corner[best] > as_point else None
    )
