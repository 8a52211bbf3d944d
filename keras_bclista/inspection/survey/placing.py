"""Where the part lies under water or a wedge. What is stated is checked; the rest is measured."""

import math
from typing import NamedTuple

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.imaging.echoes import Echoes, some_pairs
from keras_bclista.inspection.settings import MM
from keras_bclista.inspection.survey.surface import (
    MAX_TILT,
    Placement,
    Surface,
    find_surface,
    in_couplant,
    placement,
)
from keras_bclista.physics.outline import Part, nominal
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import Wall

_MAX_TILT_ERROR = math.radians(1.5)  # it turns a weld's beam by twice as much
_MAX_HEIGHT_ERROR_WAVELENGTHS = 2  # in the couplant; a pulse delay that nobody stated is less


class Checked(NamedTuple):
    """The stated part, with its shape if that was measured. `plane` is None if nothing echoed."""

    part: Part | None
    plane: Wall | None = None
    verdict: str | None = None


def measured(fmc: np.ndarray, setup: Setup, part: Part | None) -> tuple[Placement, Checked]:
    """`setup` is `in_couplant`."""
    if part and part.outline and not nominal(part).is_top_level:
        raise InputError("`immersed` finds the surface itself; leave out that or `outline`")
    if not (surface := find_surface(fmc, setup)):
        raise InputError(
            "the recording holds no echo that could be the surface; check `couplant_velocity` "
            "and `start_us`, or give `water_path_mm` and `wedge_angle_deg` instead of `immersed`"
        )
    found = placement(surface, setup.wavelength, radius=part.outer_radius if part else None)
    return found, Checked(_shaped(part, found.shape), surface.plane)


def checked(fmc: np.ndarray, stated: Setup) -> Checked:
    """Against the surface's own echo, if the recording holds it."""
    medium = stated.medium
    tilt = stated.probe.tilt
    level = in_couplant(stated)
    height = float(stated.top_z(0))
    flight = 2 * height / medium.couplant_velocity + stated.pulse.delay
    # A later start would show only its multiples, and a wedge's plane wave echoes away from it.
    if (
        not medium.water_path
        or flight < stated.sampling.start_time
        or (stated.is_angled and stated.firings)
    ):
        return Checked(stated.part)
    highest = 2 * height + stated.probe.aperture / 2
    if not (surface := find_surface(fmc, level, abs(tilt) + MAX_TILT / 2, highest)):
        return Checked(stated.part)
    learns_shape = not (surface.is_flat or stated.is_curved or stated.is_angled)
    if learns_shape or stated.is_curved:
        found = placement(surface, level.wavelength, tilt if learns_shape else None)
    else:
        found = placement(surface._replace(is_flat=True), level.wavelength)
    deeper = found.height - height
    turned = found.tilt - tilt
    if stated.is_curved:
        points = surface.points * np.exp(-1j * tilt)
        gaps = points.imag - stated.top_z(points.real)
        deeper = gaps.mean()
        turned = gaps.std() / (points.real.std() + level.wavelength)
    if abs(turned) < _MAX_TILT_ERROR:
        if abs(deeper) < _MAX_HEIGHT_ERROR_WAVELENGTHS * level.wavelength:
            return Checked(
                _shaped(stated.part, found.shape if learns_shape else None), surface.plane
            )
        if deeper > 0 and _is_back_wall(fmc, stated, surface, deeper):
            return Checked(stated.part)
    # Where the surface's echo is gated out, the first may be a flaw's: later, and along the beam.
    if DIRECT_VIEW not in stated.views and deeper > 0 and abs(found.tilt) < abs(tilt) / 2:
        return Checked(stated.part)
    radius = found.shape and found.shape.outer_radius
    shape = f", on a radius of {radius / MM:.1f} mm" if radius else ""
    return Checked(
        stated.part,
        verdict=f"the surface's own echo puts the array's centre {found.height / MM:.1f} mm high "
        f"and tilts it by {math.degrees(found.tilt):z.1f} degrees{shape}, not the stated "
        f"{height / MM:.1f} mm and {math.degrees(tilt):z.1f}; check `wedge_angle_deg`, "
        "`wedge_velocity`, `delay_us`, `first_element_height_mm` or `water_path_mm`, and the "
        "part's shape, or use `immersed`",
    )


def _shaped(part: Part | None, shape: Part | None) -> Part | None:
    if not (part and shape):
        return part or shape
    if part.outer_radius or part.outline:
        return part
    return part.replace(outer_radius=shape.outer_radius, outline=shape.outline)


def _is_back_wall(fmc: np.ndarray, stated: Setup, surface: Surface, deeper: float) -> bool:
    """Where the surface's echo is gated out, the first is the back wall's, which is less curved."""
    medium = stated.medium
    pairs = stated.distinct_pairs[:, some_pairs(stated)]
    echoes = Echoes.of(fmc, in_couplant(stated), pairs)
    wall = Wall(depth=medium.water_path + deeper * medium.velocity / medium.couplant_velocity)
    as_wall, as_surface = (
        abs(echoes.at(echoes.from_wall(each, setup=setup)).mean())
        for setup, each in [(stated, wall), (echoes.setup, surface.plane)]
    )
    return bool(as_surface < 1.5 * as_wall)
