"""Echoes of the part's own outline: its sides and corners, a weld's cap and its root bead."""

import numpy as np

from keras_bclista.inspection.findings.frame import Feature, Frame
from keras_bclista.inspection.findings.unexplained import WALL_WAVELENGTHS
from keras_bclista.physics.outline import Part, Weld

_DRAWING_ERROR = 1e-3  # m; a cap, a bead and the weld's centre are known only so well
_ON_A_WALL_WAVELENGTHS = 0.5  # a flaw that reaches no further into the metal merges with the wall
_MIN_CRACK_WAVELENGTHS = 1.5  # a cap's or a bead's own image reaches so far into the metal
_MAX_DIFFRACTION = 0.18  # of a specular echo: what an edge, such as a weld's toe, sends back


def is_geometry(frame: Frame, part: Part, feature: Feature, strongest: float) -> bool:
    """`part` is as the array sees it in this frame, and `frame` the view that shows the feature."""
    setup, x, (left, right) = frame.setup, feature.position.real, part.span
    if np.isfinite(part.span).any():
        # A side echoes only at its corners, whose image is as wide as any other.
        z, back = feature.position.imag, frame.wall.depth_at(x) if frame.wall else setup.back_z(x)
        spot = max(frame.spot(feature.position), setup.wavelength)
        is_corner = min(z - frame.top(x), back - z) < spot
        margin = spot if is_corner else _ON_A_WALL_WAVELENGTHS * setup.wavelength
        if not left + margin < x < right - margin:
            return True
    if frame.wall and abs(x) > setup.probe.aperture / 2 and feature.kind == "point":
        # No pair mirrors in the wall beyond the array's ends, but its echo smears along it.
        height = frame.wall.depth_at(x) - feature.position.imag
        if height < WALL_WAVELENGTHS * setup.wavelength:
            return feature.amplitude < _MAX_DIFFRACTION * frame.wall_amplitude
    if part.weld:
        return _is_on_weld(frame, part.weld, feature, strongest)
    # Under an angled beam an echo in the wall is a crack's corner. And a plate's own wall, where it
    # is followed, counts for more than the drawing's.
    if setup.is_angled or not (part.is_polygon or (part.thickness and not frame.wall)):
        return False
    ends = np.array([feature.start, feature.end, feature.position])
    heights = setup.medium.water_path + part.back(ends.real) - ends.imag
    return not np.any(heights > _ON_A_WALL_WAVELENGTHS * setup.wavelength)


def _is_on_weld(frame: Frame, weld: Weld, feature: Feature, strongest: float) -> bool:
    """A cap's or a bead's far side mirrors the beam. A crack there reaches into the metal."""
    setup, ends = frame.setup, np.array([feature.start, feature.end])
    onward = (ends.real - weld.centre) * np.sign(weld.centre)
    for width, height, into_metal in [
        (weld.cap_width, weld.cap_height, ends.imag - setup.top_z(ends.real)),
        (weld.bead_width, weld.bead_height, setup.back_z(ends.real) - ends.imag),
    ]:
        if (
            height
            and np.all(into_metal < _MIN_CRACK_WAVELENGTHS * setup.wavelength)
            and np.abs(onward).min() < width / 2 + _DRAWING_ERROR
        ):
            return bool(
                onward.mean() > width / 4 or feature.amplitude < _MAX_DIFFRACTION * strongest
            )
    return False
