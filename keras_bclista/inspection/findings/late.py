"""A flaw's own late echoes and lobes, which image as ghosts behind and beside it."""

import numpy as np
from scipy import ndimage

from keras_bclista.inspection.findings.focusing import Patch
from keras_bclista.inspection.findings.frame import Echo, Feature, Frame

# Creeping waves and what is left of the pulse's tail: (wavelengths behind, least dB weaker).
_TRAIL = ([0, 1, 1.5, 3, 5], [5, 5, 10, 20, 28])
_WING_DB = 8
_SIDE_LOBES = [(1.5, 15), (4, 30)]  # (spots aside, least dB weaker)
# Range over the flaw's own, and least dB weaker than a point and than a face. One leg as a shear
# wave takes about 1.4 x as long; both legs, or a second trip from the surface, about 2 x.
_ECHO_PATHS = [((1.28, 1.55), 20, 8), ((1.75, 2.15), 17, 3), ((2.15, 3.2), 35, 18)]
_AROUND_A_POINT, _AROUND_A_FACE = np.radians(30), np.radians(5)
_OUT_OF_FOCUS = 1.6
_LOUDEST_GRATING_LOBE = 0.25


def follows(frame: Frame, echo: Echo, flaw: Feature) -> bool:
    """Whether `echo` is one of the stronger `flaw`'s own."""
    weaker_db = 20 * np.log10(flaw.amplitude / echo.amplitude)
    nearest, source = flaw.nearest_to(echo.position), _seen_from(frame, flaw)
    offset = (echo.position - nearest) / np.exp(1j * np.angle(flaw.middle - source))
    behind, aside = offset.real / frame.setup.wavelength, abs(offset.imag)
    spot = frame.spot(nearest)
    on_its_skirt = abs(behind) < 1 and any(
        aside < far * spot and weaker_db > db for far, db in _SIDE_LOBES
    )
    trails = 0 < behind < _TRAIL[0][-1] and aside < min(spot + offset.real / 3, 1.5 * offset.real)
    # Taking out the wall's echo also takes part of a nearby flaw's, which leaves it wings.
    is_wing = aside < 3 * spot and weaker_db > _WING_DB and _at_wall(frame, echo.position)
    is_wing &= flaw.kind == "wall_loss" or _at_wall(frame, nearest)
    if on_its_skirt or is_wing or (trails and weaker_db > np.interp(behind, *_TRAIL)):
        return True
    # Such an echo has the wrong curvature for its range, so unlike a second flaw it smears.
    return is_ghost_place(frame, echo.position, flaw, weaker_db) and _width(
        frame, echo.position, source
    ) > _OUT_OF_FOCUS * frame.spot(echo.position)


def is_ghost_place(frame: Frame, position: complex, flaw: Feature, weaker_db: float) -> bool:
    """Whether a mode-converted or repeated echo of `flaw` would image there, so much weaker."""
    source = _seen_from(frame, flaw)
    ratio = (position - source) / (flaw.middle - source)
    turns = np.array([-_AROUND_A_POINT, _AROUND_A_POINT])
    if _is_face(flaw):
        # Each further trip turns a mirror echo by the face's tilt.
        margin = _AROUND_A_FACE + 0.4 * flaw.length / abs(flaw.middle - source)
        tilt = np.radians(flaw.angle) * max(abs(ratio) - 1, 0.7)
        turns = np.array([min(tilt, 0) - margin, max(tilt, 0) + margin])
    return bool(turns[0] < np.angle(ratio) < turns[1]) and any(
        least < abs(ratio) < most and weaker_db > (of_face if _is_face(flaw, 40) else of_point)
        for (least, most), of_point, of_face in _ECHO_PATHS
    )


def is_grating_lobe(frame: Frame, echo: Echo, flaw: Feature) -> bool:
    """A lobe's height depends on the real elements, but its shape does not. A flaw within it
    would be a sharp spot, which a point explains and the lobe cannot."""
    setup, here = frame.setup, echo.position
    if (
        setup.probe.pitch < setup.wavelength / 2
        or flaw.kind != "point"
        or echo.amplitude > _LOUDEST_GRATING_LOBE * flaw.amplitude
        or _width(frame, here, _seen_from(frame, flaw)) < _OUT_OF_FOCUS * frame.spot(here)
    ):
        return False
    steps = np.linspace(-1, 1, 7)
    around = (here + 2 * frame.spot(here) * steps + 1j * setup.wavelength * steps[:, None]).ravel()
    patch = Patch(frame.image, setup, around)
    (size,), left = patch.fit(np.array([flaw.middle]), around)
    left_with_point = patch.fit(np.array([flaw.middle, here]), around)[1]
    return bool(abs(size) < 3 * flaw.amplitude and left < 0.5 and left_with_point > left / 2)


def _at_wall(frame: Frame, position: complex) -> bool:
    wall, reach = frame.wall, 1.5 * frame.setup.wavelength
    return bool(wall and wall.depth_at(position.real) - position.imag < reach)


def _is_face(flaw: Feature, steepest: float = 60) -> bool:
    return flaw.kind != "point" and abs(flaw.angle) < steepest


def _seen_from(frame: Frame, flaw: Feature) -> complex:
    """The place on the surface from which the flaw is loudest."""
    surface, half = frame.top(flaw.middle.real), frame.setup.probe.aperture / 2
    if not _is_face(flaw):
        return complex(np.clip(flaw.middle.real, -half / 2, half / 2), surface)
    foot = flaw.middle.real + np.tan(np.radians(flaw.angle)) * (flaw.middle.imag - surface)
    return complex(np.clip(foot, -0.8 * half, 0.8 * half), surface)


def _width(frame: Frame, position: complex, source: complex) -> float:
    """The widest -6 dB extent of the image, about across the beam."""
    grid, size = frame.setup.grid, np.abs(frame.image)
    steps = np.arange(-24, 25) * frame.spot(position) / 8
    across = np.angle(position - source) + np.radians(np.arange(60, 121, 10))
    points = position + steps * np.exp(1j * across)[:, None]
    place = [(points.imag - grid.z_start) / grid.z_step, (points.real - grid.x_start) / grid.x_step]
    lines = ndimage.map_coordinates(size, place, order=1)
    above = lines >= lines[:, 24:25] / 2
    runs = np.cumprod(above[:, 24:], axis=1).sum(1) + np.cumprod(above[:, 23::-1], axis=1).sum(1)
    return float(runs.max() * (steps[1] - steps[0]))
