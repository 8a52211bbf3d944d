"""The back wall column by column in the TFM image, and where metal is missing from it.

A flaw near the wall and a loss of wall both echo early. Only under a loss is the wall gone
over a width to match.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label

from keras_bclista.imaging.subpixel import vertex
from keras_bclista.inspection.scan.frame import Echo, Frame
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall, image_of_wall

_IN_VIEW = 0.4  # of the wall's brightness under the array's centre
# Of the brightness that a sound wall has there.
_SOUND_ABOVE, _SURFACE_ABOVE, _FAINT_ABOVE = 0.45, 0.3, 0.15
# A sound wall's image lies within the first, and its pulse reaches as far as the second.
_FLAT_WAVELENGTHS, _NEAR_WAVELENGTHS = 0.22, 0.75
_GAP_OVER_HEIGHT = (1.2, 2.5)  # for a loss of up to a third of the wall, and for a deeper one
_MIN_GAP_PSFS = 1.25  # a point flaw's shadow is about one PSF wide


class Loss(NamedTuple):
    top: complex  # its shallowest point
    width: float
    amplitude: float
    echoes: list[Echo]
    surface: np.ndarray  # its z in each column, or NaN


def wall_profile(frame: Frame, brightness: np.ndarray) -> tuple[np.ndarray, list[Loss]]:
    """The sound wall's z in each column, NaN where it is not seen; and the losses."""
    grid, wall, wavelength = frame.setup.grid, frame.wall, frame.setup.wavelength
    if not wall:
        return np.full(grid.num_x, np.nan), []
    plane, in_view = wall.depth_at(grid.x), brightness > _IN_VIEW
    imaged = in_view & (plane < grid.z[-1] - grid.z_step)
    expected = frame.wall_amplitude * brightness
    z, size = _ridge(frame, plane, _NEAR_WAVELENGTHS * wavelength, _NEAR_WAVELENGTHS * wavelength)
    sound = (size > _SOUND_ABOVE * expected) & (plane - z < _FLAT_WAVELENGTHS * wavelength)
    gaps = imaged & ~sound
    # In a flaw's shadow the echo is faint, and is believed only where it was expected.
    faint = (size > _FAINT_ABOVE * expected) & (np.abs(plane - z) < wavelength / 10)
    seen = imaged & (sound | faint)
    for echo in frame.echoes:
        if wall.depth_at(echo.position.real) - echo.position.imag < wavelength:
            seen &= np.abs(grid.x - echo.position.real) > frame.psf_width(echo.position)
    # Beyond the image only the plane is known, from the A-scans.
    profile = np.where(seen, z, np.where(in_view & ~imaged, plane, np.nan))
    losses = (_loss(frame, wall, gap, expected) for (gap,) in find_objects(label(gaps)[0]))
    return profile, [loss for loss in losses if loss]


def thinning(frame: Frame, usual: Wall | None, profile: np.ndarray) -> Loss | None:
    """The whole wall as a loss, in a frame where it lies well above the `usual` one."""
    seen = np.flatnonzero(np.isfinite(profile))
    if (
        not (usual and frame.wall and len(seen))
        or usual.depth - frame.wall.depth < frame.setup.wavelength
    ):
        return None
    x, top = frame.setup.grid.x[seen], complex(0, frame.wall.depth)
    return Loss(top, x[-1] - x[0], frame.wall_amplitude, [], profile)


def wall_brightness(setup: Setup, wall: Wall) -> np.ndarray:
    """How a sound wall's image fades along x. It hardly changes over a scan."""
    x, half = setup.grid.x, setup.probe.aperture / 2
    places = np.linspace(min(x[0], -half), max(x[-1], half), 97)
    response = image_of_wall(setup, wall, places)
    return np.asarray(np.interp(x, places, response / response.max()))


def _ridge(
    frame: Frame, level: np.ndarray, above: float, below: float
) -> tuple[np.ndarray, np.ndarray]:
    """In each column, the z and the size of the strongest echo that peaks near `level`."""
    grid, tfm = frame.setup.grid, np.pad(frame.tfm, [(1, 1), (0, 0)], constant_values=np.inf)
    offset = grid.z[:, None] - level
    peaks = (tfm[1:-1] >= np.maximum(tfm[:-2], tfm[2:])) & (offset > -above) & (offset < below)
    row, column = np.argmax(frame.tfm * peaks, axis=0), np.arange(grid.num_x)
    rows = np.clip(row + np.array([[-1], [0], [1]]), 0, grid.num_z - 1)
    shift, _ = vertex(*np.log(frame.tfm[rows, column].astype(float) + 1e-300))
    return grid.z[row] + grid.z_step * shift.clip(-0.5, 0.5), (frame.tfm * peaks)[row, column]


def _loss(frame: Frame, wall: Wall, gap: slice, expected: np.ndarray) -> Loss | None:
    """The surface over a gap in the wall, unless the gap is only the shadow of a flaw."""
    setup, grid = frame.setup, frame.setup.grid
    x, plane = grid.x[gap], wall.depth_at(grid.x)
    width, thickness = len(x) * grid.x_step, wall.depth - frame.top(0)
    if width < _MIN_GAP_PSFS * frame.psf_width(complex(x.mean(), wall.depth)):
        return None
    tallest = max(min(width / _GAP_OVER_HEIGHT[0], thickness / 3), width / _GAP_OVER_HEIGHT[1])
    # Beside a small pit's top, oblique rays still reach the sound wall.
    beside = round(frame.psf_width(complex(x.mean(), wall.depth)) / 2 / grid.x_step)
    gap = slice(max(gap.start - beside, 0), gap.stop + beside)
    x, flat = grid.x[gap], _FLAT_WAVELENGTHS * setup.wavelength
    z, size = (values[gap] for values in _ridge(frame, plane, tallest, -flat))
    surface = size > np.maximum(_SURFACE_ABOVE * expected[gap], size.max() / 4)
    bright = surface & (size > 0.6 * size.max())
    heights = np.where(bright, plane[gap] - z, 0)
    if heights.max() < flat:
        return None
    # Over a flat top, noise would choose the shallowest point.
    level = heights > heights.max() - setup.wavelength / 30
    top = complex(x[level].mean(), z[heights.argmax()])
    echoes = [
        echo
        for echo in frame.echoes
        if x[0] <= echo.position.real <= x[-1] and echo.position.imag > top.imag - setup.wavelength
    ]
    # Within the wall's own pulse the detector has no echo to judge, so the gap must speak for
    # itself. Under a flaw it is only a shadow.
    is_shaded = any(abs(each.position.real - x.mean()) < np.ptp(x) for each in frame.echoes)
    if not echoes and (is_shaded or heights.max() > _NEAR_WAVELENGTHS * setup.wavelength):
        return None
    loudest = max([size.max(), *(e.amplitude for e in echoes)])
    profile = np.full(grid.num_x, np.nan)
    profile[gap] = np.where(surface, np.maximum(z, plane[gap] - heights.max()), np.nan)
    return Loss(top, width, float(loudest), echoes, profile)
