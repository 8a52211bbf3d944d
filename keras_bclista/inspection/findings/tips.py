"""A steep crack sends no mirror echo back, only weak ones from its tips."""

from dataclasses import replace

import numpy as np

from keras_bclista.inspection.findings.focusing import Patch
from keras_bclista.inspection.findings.frame import Echo, Feature, Frame
from keras_bclista.inspection.inspector.table import HeldBack

_LOUDEST_TIP = 0.3  # of the wall's echo; diffraction is weak whatever the crack's size
_LOUDEST_NOTCH_TIP = 0.18
_MOST_UNEQUAL = 2.5
_TALLEST_WAVELENGTHS = 8
_CLEAR_TIP = 6.0  # clutter has any phase, so one tip must be beyond doubt
_LEAST_ANGLE = np.radians(50)
_LEAST_PHASE_STEP = np.radians(110)
LEAST_SIGNIFICANCE_OF_A_TIP = 3.2  # enough where the other tip has said where to look
_CORNER_OVER_TIP, _CORNER_OVER_WALL = 1.0, 1.6


def crack_between_tips(frame: Frame, seed: Echo, others: list[Echo]) -> Feature | None:
    """The upper and the lower tip of one crack echo in opposite phase; two holes do not."""
    wavelength = frame.setup.wavelength
    faint = [
        echo
        for echo in frame.held_back
        if frame.wall
        and echo.held_back == HeldBack.IN_CLUTTER
        and echo.significance > LEAST_SIGNIFICANCE_OF_A_TIP
        and abs((echo.position - seed.position).real) < wavelength / 3
    ]
    partners = [
        echo
        for echo in others + faint
        if wavelength
        < abs(span := echo.position - seed.position)
        < _TALLEST_WAVELENGTHS * wavelength
        and abs(np.sin(np.angle(span))) > np.sin(_LEAST_ANGLE)
        and echo.amplitude * _MOST_UNEQUAL > seed.amplitude
    ]
    if not partners or seed.significance < _CLEAR_TIP:
        return None
    tip, value = summit(frame, seed)
    # Without a wall, only a much louder flaw shows that these echoes are weak.
    mirror = frame.wall_amplitude if frame.wall else frame.echoes[0].amplitude / 2
    if abs(value) > _LOUDEST_TIP * mirror:
        return None
    for echo in sorted(partners, key=lambda echo: abs(echo.position - seed.position)):
        other_tip, other_value = summit(frame, echo)
        if abs(np.angle(other_value * np.conj(value))) > _LEAST_PHASE_STEP:
            return Feature("planar", tip, other_tip, seed.amplitude, [seed, echo])
    return None


def notch_under(frame: Frame, seed: Echo) -> Feature | None:
    """A crack from the back wall also makes a corner with it, which is louder than its tip."""
    wall, setup, wavelength = frame.wall, frame.setup, frame.setup.wavelength
    if not wall or seed.amplitude > _LOUDEST_NOTCH_TIP * frame.wall_amplitude:
        return None
    x, grid = seed.position.real, setup.grid
    height = float(wall.depth_at(x)) - seed.position.imag
    tallest = min(_TALLEST_WAVELENGTHS * wavelength, (wall.depth - frame.top(0)) / 2)
    if not 0.8 * wavelength < height < tallest:
        return None
    in_wall = np.abs(grid.z[:, None] - wall.depth_at(grid.x)) < 0.6 * wavelength
    along_wall = np.max(np.abs(frame.image) * in_wall, axis=0)
    corner = along_wall[np.abs(grid.x - x) <= max(frame.spot(seed.position) / 2, grid.x_step)]
    usual = along_wall[np.abs(grid.x) <= max(setup.probe.aperture / 2, abs(x) + grid.x_step)]
    value = summit(frame, seed)[1]
    if corner.max() < max(_CORNER_OVER_TIP * abs(value), _CORNER_OVER_WALL * np.median(usual)):
        return None
    return Feature("planar", seed.position, seed.position + 1j * height, seed.amplitude, [seed])


def summit(frame: Frame, echo: Echo) -> tuple[complex, complex]:
    return Patch(frame.image, frame.setup, np.array([echo.position])).summit(echo.position)


def with_tips(frame: Frame, earlier: list[Feature], new: Feature) -> list[Feature]:
    """All, with `new` last. A steep crack's tip can be louder than its face, and come first."""
    rest = []
    for point in earlier:
        off_the_line = abs(point.position - new.nearest_to(point.position))
        if (point.kind, new.kind) == (
            "point",
            "planar",
        ) and off_the_line < frame.setup.wavelength / 2:
            echoes = list(dict.fromkeys(point.echoes + new.echoes))
            new = replace(new, amplitude=max(point.amplitude, new.amplitude), echoes=echoes)
        else:
            rest.append(point)
    return [*rest, new]
