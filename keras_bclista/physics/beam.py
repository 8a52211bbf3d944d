"""Where the beam goes, and what each view can see."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.physics import rays, views
from keras_bclista.physics.setup import Setup

_FAINTEST_SEEN = 0.1  # of the best pixel's echo
_MAX_DEAD_WAVELENGTHS = 4  # a grid that starts deeper was asked for
_STEEPEST_SINE = math.sin(math.radians(70))


def axis(setup: Setup, z: ArrayLike, view: str | None = None) -> np.ndarray:
    """The x at which the ray along the array's normal reaches each `z`, on a view's way out."""
    medium, path = setup.medium, views.paths(view or setup.views[0])[0]
    if setup.is_curved and setup.is_angled:
        return _loudest(setup, np.asarray(z), path)
    slowness = math.sin(setup.probe.tilt) / medium.couplant_velocity
    sines = np.clip([slowness * medium.speed(leg) for leg in path], -_STEEPEST_SINE, _STEEPEST_SINE)
    *skipped, last = np.tan(np.arcsin(sines))
    depth, thickness = np.asarray(z) - medium.water_path, medium.thickness or 0.0
    entry = medium.water_path * math.tan(setup.probe.tilt) + thickness * sum(skipped)
    return np.asarray(entry + last * (depth if len(path) % 2 else thickness - depth))


def _loudest(setup: Setup, z: np.ndarray, path: str) -> np.ndarray:
    assert setup.part
    reach = setup.probe.aperture + 3 * (setup.medium.water_path + len(path) * np.ptp([*z.flat, 0]))
    x = np.linspace(-reach, reach, 65).clip(*setup.part.traced_span())
    gains = np.abs(rays.from_elements(setup, x, z[..., None], path)[1]).sum(axis=-1)
    return np.asarray(x[gains.argmax(axis=-1)])


def typical_psf_width(setup: Setup, z: float) -> float:
    """How wide a point on the beam's axis images, in the view that blurs most."""
    return max(float(rays.psf_width(setup, axis(setup, z, view), z, view)) for view in setup.views)


@functools.lru_cache(maxsize=32)  # every frame asks for each of its views in turn
def visibility(setup: Setup) -> np.ndarray:
    """(view, z, x): at 1 or more, a view sees the pixel. It is 0 outside the recording.

    An angled view must also hear it within 20 dB of the best pixel. A direct one is held only to
    its significance: its echoes fade with depth, but no beam passes it by.
    """
    recorded = rays.recorded_fraction(setup) > 0.5
    if setup.is_curved and not setup.is_angled:
        # The grid's first row is below the dead zone only where the surface is highest.
        top = setup.top_z(setup.grid.x)
        dead_zone = min(setup.grid.z_start - top.min(), _MAX_DEAD_WAVELENGTHS * setup.wavelength)
        recorded &= setup.grid.z[:, None] >= top + max(dead_zone, setup.wavelength / 2) - 1e-9
    loudness = rays.sensitivity(setup) * recorded if setup.is_angled else recorded
    return np.reshape(loudness / (_FAINTEST_SEEN * loudness.max() + 1e-300), setup.views_shape)
