"""Where an indication lies in the part, and what the surfaces near it look like."""

import math
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.features.candidates import (
    Beam,
    Candidates,
    Features,
    log_ratio,
    squashed,
)
from keras_bclista.inspection.frame.table import FAR_AWAY
from keras_bclista.inspection.frame.wall import Plane
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.outline import Part, Weld
from keras_bclista.physics.setup import Setup

_FAR_WAVELENGTHS = 10.0  # a surface further off might as well not be there


class Surfaces(TableLayer):
    """Input: the back wall's `Plane`, and any x. Output: the z of the top and of the back wall,
    as heard or else as stated. An unknown wall lies `FAR_AWAY`."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid = setup.grid
        x = setup.grid.x
        self.stated = self.add_table(
            "stated", np.array([setup.top_z(x), np.fmin(setup.back_z(x), FAR_AWAY)])
        )

    def call(self, plane: Plane, x: Tensor) -> tuple[Tensor, Tensor]:
        grid = self.grid
        column = ops.clip((x - grid.x_start) / grid.x_step + 0.5, 0, grid.num_x - 1)
        top, back = (gather(self.stated[side], ops.cast(column, "int32")) for side in (0, 1))
        return top, ops.where(plane.amplitude > 0, plane.depth_at(x), back)


def of_place(
    setup: Setup, at: Candidates, beam: Beam, surfaces: tuple[Tensor, Tensor], along: Tensor
) -> Features:
    """`along` is how far the array has moved along x since the part was stated."""
    part = setup.part or Part()
    wavelength = setup.wavelength
    x = at.x + along
    top, back = surfaces
    has_back = ops.cast(back < FAR_AWAY, "float32")
    left, right = np.clip(part.span, -FAR_AWAY, FAR_AWAY).tolist()
    to_side = ops.minimum(x - left, right - x)

    def near(distance: Tensor, unit: Tensor = wavelength) -> Tensor:
        return squashed(2 * ops.clip(distance / unit, -_FAR_WAVELENGTHS, _FAR_WAVELENGTHS))

    features = {
        "below_top": near(at.z - top),
        "above_back": near(back - at.z),
        "fraction_of_thickness": ops.clip((at.z - top) / (back - top), -0.5, 1.5) * has_back,
        "from_side": near(to_side),
        "from_side_in_psfs": near(to_side, beam.psf_width),
        "beyond_aperture": near(ops.abs(at.x) - setup.probe.aperture / 2, beam.psf_width)
        * float(not setup.is_angled),
        "beam_sine": ops.abs(beam.along.real),
        "beam_cosine": beam.along.imag,
        "psf_width": log_ratio(beam.psf_width, wavelength),
    }
    if part.weld and part.outer_radius:  # the centre line runs along the radius
        top, below = part.in_weld(0, np.array([0, wavelength]))
        slope = float((below - top).real / (below - top).imag)
        x = x - slope * (at.z - float(setup.medium.water_path + top.imag))
    of_weld = _of_weld(part.weld or Weld(centre=1), x, back - at.z, wavelength)
    return features | {name: value * float(bool(part.weld)) for name, value in of_weld.items()}


def _of_weld(weld: Weld, x: Tensor, height: Tensor, wavelength: float) -> Features:
    onward = (x - weld.centre) * math.copysign(1, weld.centre)  # away from the probe
    bevel = weld.root_gap / 2 + ops.clip(height - weld.land, 0, 1) * math.tan(weld.bevel)
    ones = ops.ones_like(x)
    return {
        "has_weld": ones,
        "past_centre_line": squashed(onward / wavelength),
        "from_bevel": squashed((ops.abs(onward) - bevel) / wavelength),
        "across_cap": squashed(2 * onward / max(weld.cap_width, wavelength)),
        "across_bead": squashed(2 * onward / max(weld.bead_width, wavelength)),
        "has_cap": ones * float(weld.cap_height > 0),
        "has_bead": ones * float(weld.bead_height > 0),
    }


def of_surfaces(
    subgrid: Subgrid,
    at: Candidates,
    beam: Beam,
    surfaces: tuple[Tensor, Tensor],
    magnitude: Tensor,
    wall_image: Tensor,
) -> Features:
    """A crack from a surface images all the way to it, and any flaw shades the back wall.
    `wall_image` is the TFM image over the wall's amplitude, or zero."""
    features = {}
    view = at.view[:, None]
    x = at.x[:, None]
    fractions = np.linspace(0.25, 1, 4, dtype="float32")
    for name, z in zip(("top", "back"), surfaces, strict=True):
        way = at.z[:, None] + fractions * (z - at.z)[:, None]
        levels = log_ratio(subgrid.linear(magnitude, view, x, way), at.amplitude[:, None])
        is_known = ops.cast(z < FAR_AWAY, "float32")
        features[f"image_at_{name}"] = levels[:, -1] * is_known
        features[f"image_towards_{name}"] = ops.min(levels, axis=1) * is_known
    beside = x + beam.psf_width[:, None] * np.array([-2, 0, 2], "float32")
    wall = subgrid.linear(wall_image, view, beside, surfaces[1][:, None])
    return features | {
        "wall_below": wall[:, 1],
        "wall_beside_max": ops.maximum(wall[:, 0], wall[:, 2]),
        "wall_beside_min": ops.minimum(wall[:, 0], wall[:, 2]),
    }
