"""Strong echoes in the TFM image that neither a listed indication nor the wall accounts for.

It looks at the plain image, as an inspector would, so it does not share the list's blind spots.
"""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from keras_bclista.inspection.findings.frame import Frame
from keras_bclista.inspection.inspector.table import HeldBack
from keras_bclista.physics import beam
from keras_bclista.physics.outline import Part

_OVER_THE_GRAIN = 6.0  # grain noise reaches 4.5 times its median in a million resolution cells
_NOTABLE_OF_THE_WALL = 0.05  # 26 dB below the back wall's echo
_MIN_OF_THE_LISTED = 0.5  # of the strongest; its lobes, tail and converted echoes stay below
_RING_DOWN_WAVELENGTHS = 4  # below the dead zone, what muting leaves is still louder than grain
WALL_WAVELENGTHS = 1.5  # the height of a surface's own image


def unexplained_echo(
    frames: Mapping[str, Frame], dead_zone: float, part: Part | None
) -> dict[str, float] | None:
    """The place and the amplitude of the strongest, if there is one."""
    known = [
        echo
        for frame in frames.values()
        for echo in frame.echoes + frame.held_back
        if echo.held_back != HeldBack.IN_CLUTTER
    ]
    is_own = (HeldBack.NO, HeldBack.ON_EDGE)
    strongest = max((echo.amplitude for echo in known if echo.held_back in is_own), default=0)
    found = []
    for view, frame in frames.items():
        columns, (left, right) = frame.setup.grid.x, (part or Part()).span
        if not (inside := _interior(frame, dead_zone) & (columns > left) & (columns < right)).any():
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
                grid = frame.setup.grid
                found.append((float(frame.tfm[pixel]), grid.x[pixel[1]], grid.z[pixel[0]]))
    if not found:
        return None
    amplitude, x, z = max(found)
    return {"x_mm": round(1e3 * x, 2), "z_mm": round(1e3 * z, 2), "amplitude": amplitude}


def _interior(frame: Frame, dead_zone: float) -> np.ndarray:
    """(z, x): in view, and clear of the part's surfaces and of the image's edges."""
    setup, x, z = frame.setup, frame.setup.grid.x, frame.setup.grid.z[:, None]
    above = (frame.wall.depth_at(x) if frame.wall else setup.back_z(x)) - z
    z = z - (setup.top_z(x) - setup.top_z(0))
    inside = (z > dead_zone + _RING_DOWN_WAVELENGTHS * setup.wavelength) & (
        above > WALL_WAVELENGTHS * setup.wavelength
    )
    return np.asarray(ndimage.binary_erosion(inside & (beam.visibility(setup)[0] >= 1)))
