"""Strong echoes in the TFM image that neither a listed indication nor the wall accounts for.

It looks at the plain image, as an inspector would, so it does not share the list's blind spots.
"""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from keras_bclista.inspection.frame.table import HeldBack
from keras_bclista.inspection.scan.frame import Echo, Frame
from keras_bclista.physics import beam
from keras_bclista.physics.outline import Part

_OVER_THE_GRAIN = 6.0  # grain noise reaches 4.5 times its median in a million resolution cells
_NOTABLE_OF_THE_WALL = 0.05  # 26 dB below the back wall's echo
_MIN_OF_THE_LISTED = 0.5  # of the strongest; its lobes, tail and converted echoes stay below
_RING_DOWN_WAVELENGTHS = 4  # below the dead zone, what muting leaves is still louder than grain
_WALL_WAVELENGTHS = 1.5  # the height of a surface's own image
_BEYOND_DOUBT = 0.1  # a rejected echo that is likelier a flaw must be looked at
_WALL_SIDE_LOBE_LEVEL = 0.1  # the most that a back wall throws into the metal
_NO_SOURCES = (HeldBack.ARTEFACT, HeldBack.IN_CLUTTER)


def unexplained_echoes(
    frames: Mapping[str, Frame], dead_zone: float, part: Part | None
) -> list[dict[str, float]]:
    """The place and the amplitude of each."""
    echoes = [echo for frame in frames.values() for echo in frame.echoes + frame.held_back]
    sources = [
        frame.wall_amplitude * _WALL_SIDE_LOBE_LEVEL for frame in frames.values() if frame.wall
    ]
    sources += [echo.amplitude for echo in echoes if echo.held_back not in _NO_SOURCES]
    interiors = {
        view: _interior(frame, dead_zone, part or Part()) for view, frame in frames.items()
    }

    def is_explained(echo: Echo) -> bool:
        if echo.held_back == HeldBack.ARTEFACT:
            return echo.probability < _BEYOND_DOUBT and echo.amplitude <= max(sources, default=0)
        if echo.held_back == HeldBack.GEOMETRY:  # far from any known surface, metal is missing
            is_inside = interiors[echo.view][frames[echo.view].pixel(echo.position)]
            return echo.probability < _BEYOND_DOUBT and not is_inside
        return echo.held_back != HeldBack.IN_CLUTTER

    known = list(filter(is_explained, echoes))
    is_own = (HeldBack.NO, HeldBack.ON_EDGE, HeldBack.GEOMETRY)
    strongest = max((echo.amplitude for echo in known if echo.held_back in is_own), default=0)
    found = []
    for view, frame in frames.items():
        if not (inside := interiors[view]).any():
            continue
        level = max(
            _OVER_THE_GRAIN * float(np.median(frame.tfm[beam.visibility(frame.setup)[0] >= 1])),
            _NOTABLE_OF_THE_WALL * frame.wall_amplitude if frame.wall else 0,
            _MIN_OF_THE_LISTED * strongest,
        )
        # At half the level, one reflector's image is in one piece.
        blobs, count = ndimage.label(frame.tfm > level / 2, np.ones((3, 3)))
        owned = {blobs[frame.pixel(echo.position)] for echo in known if echo.view == view}
        free = [label for label in range(1, count + 1) if label not in owned]
        for pixel in ndimage.maximum_position(frame.tfm, blobs, free) if free else []:
            if inside[pixel] and frame.tfm[pixel] > level:
                x, z = 1e3 * frame.setup.grid.x[pixel[1]], 1e3 * frame.setup.grid.z[pixel[0]]
                amplitude = float(frame.tfm[pixel])
                found.append({"x_mm": round(x, 2), "z_mm": round(z, 2), "amplitude": amplitude})
    return found


def _interior(frame: Frame, dead_zone: float, part: Part) -> np.ndarray:
    """(z, x): in view, and clear of the part's surfaces and of the image's edges."""
    setup, x, z = frame.setup, frame.setup.grid.x, frame.setup.grid.z[:, None]
    above = (frame.wall.depth_at(x) if frame.wall else setup.back_z(x)) - z
    z = z - (setup.top_z(x) - setup.top_z(0))
    inside = (z > dead_zone + _RING_DOWN_WAVELENGTHS * setup.wavelength) & (
        above > _WALL_WAVELENGTHS * setup.wavelength
    )
    inside &= np.minimum(x - part.span[0], part.span[1] - x) > setup.wavelength
    return np.asarray(ndimage.binary_erosion(inside & (beam.visibility(setup)[0] >= 1)))
