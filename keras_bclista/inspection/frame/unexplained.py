"""Strong echoes in the TFM image that neither a listed flaw nor the wall accounts for.

It looks at the plain image, as an inspector would, so it does not share the list's blind spots.
"""

from typing import Any

import numpy as np
from keras import ops
from scipy import ndimage

from keras_bclista.imaging.echoes import RINGING_PERIODS, WALL_IMAGE_WAVELENGTHS
from keras_bclista.inspection.frame.features.candidates import Candidates
from keras_bclista.inspection.frame.features.extractor import Observations
from keras_bclista.inspection.frame.listing import Decisions
from keras_bclista.inspection.frame.table import FAR_AWAY, MAX_UNEXPLAINED, HeldBack
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.loops import State, repeat_while
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics import beam
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup

_OVER_THE_GRAIN = 6.0  # grain noise reaches 4.5 times its median in a million resolution cells
_NOTABLE_OF_THE_WALL = 0.05  # 26 dB below the back wall's echo
_NOTABLE_OF_AN_ECHO = 0.25  # the same without a wall, whose echo is some 14 dB over a flaw's
_MIN_OF_THE_LISTED = 0.5  # of the strongest; its lobes, tail and converted echoes stay below
_BEYOND_DOUBT = 0.1  # a rejected echo that is likelier a flaw must be looked at
_WALL_SIDE_LOBE_LEVEL = 0.1  # the most that a back wall throws into the metal
_MAX_BLOB_PIXELS = 48  # from a maximum to the echo whose image it is part of


class UnexplainedEchoes(TableLayer):
    """Input: the `Observations`, their `Candidates`, and the `Decisions` on those.

    Output: (1, echo, 3), the x, the z and the amplitude of the strongest; then zeros.
    """

    def __init__(self, setup: Setup, subgrid: Subgrid, dead_zone: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.subgrid = subgrid
        x = setup.grid.x
        z = setup.grid.z[:, None]
        is_visible = beam.visibility(setup) >= 1
        below_top = z - (setup.top_z(x) - setup.top_z(0))
        # Below the dead zone, what muting leaves of the ring-down is still louder than grain.
        inside = is_visible & (below_top > dead_zone + RINGING_PERIODS / 2 * setup.wavelength)
        self.inside = self.add_table(
            "inside", 1.0 * np.array([*map(ndimage.binary_erosion, inside)])
        )
        self.stated_back = np.float32(np.fmin(setup.back_z(x), FAR_AWAY))
        self.sides = np.clip((setup.part or Part()).span, -FAR_AWAY, FAR_AWAY).tolist()
        # The median of a thousand pixels is as good as that of all, which would need a sort.
        draw = np.random.default_rng(0).choice
        samples = [draw(np.flatnonzero(view | ~view.any()), 1001) for view in is_visible]
        firsts = is_visible[0].size * np.arange(len(is_visible))[:, None]
        self.samples = self.add_table("samples", samples + firsts)

    def call(self, seen: Observations, at: Candidates, decisions: Decisions) -> Tensor:
        tfm = seen.tfm
        inside = self._inside(seen)
        pixel = self.subgrid.pixel(at.view, *self.subgrid.place(at.x, at.z))
        amplitude = at.amplitude * at.is_used

        def held(*reasons: HeldBack) -> Tensor:
            return ops.any(ops.equal(decisions.reason[:, None], np.array(reasons, "int32")), axis=1)

        sources = ops.where(held(HeldBack.ARTEFACT, HeldBack.IN_CLUTTER), 0.0, amplitude)
        source = ops.maximum(ops.max(sources), _WALL_SIDE_LOBE_LEVEL * seen.plane.amplitude)
        # An artefact needs a stronger source, and geometry a surface.
        is_doubted = held(HeldBack.ARTEFACT) & (amplitude > source)
        is_doubted |= held(HeldBack.GEOMETRY) & (images.at(inside, pixel) > 0)
        is_doubted |= held(HeldBack.ARTEFACT, HeldBack.GEOMETRY) & (
            decisions.probability >= _BEYOND_DOUBT
        )
        # Nor may the weaker pieces of a long echo account for the piece that is in doubt.
        strongest_doubted = ops.max(ops.where(is_doubted, amplitude, 0))
        is_piece = held(HeldBack.ARTEFACT) & (amplitude < strongest_doubted)
        is_known = (amplitude > 0) & ~is_doubted & ~is_piece & ~held(HeldBack.IN_CLUTTER)

        grain = images.median(images.at(tfm, self.samples))[:, None, None]
        is_own = is_known & held(HeldBack.NO, HeldBack.ON_EDGE, HeldBack.GEOMETRY)
        strongest = ops.max(ops.where(is_own, amplitude, 0))
        wall = seen.plane.amplitude
        notable = ops.where(wall > 0, _NOTABLE_OF_THE_WALL * wall, _NOTABLE_OF_AN_ECHO * strongest)
        notable = ops.maximum(_OVER_THE_GRAIN * grain, notable)
        level = ops.maximum(notable, _MIN_OF_THE_LISTED * strongest)
        # A rejected echo counts whatever else is listed; a mere bump in the image does not.
        level = ops.where(self._around(pixel, is_doubted) > 0, notable, level)
        maxima = ops.where(images.local_maxima(tfm) & (tfm > level), tfm * inside, 0.0)
        return self._strongest(_alone(maxima, tfm, tfm > level / 2, self._marks(pixel, is_known)))

    def _inside(self, seen: Observations) -> Tensor:
        """(view, z, x): in view, and clear of the part's surfaces and of the image's edges."""
        x = self.setup.grid.x.astype("float32")
        z = self.setup.grid.z.astype("float32")[:, None]
        margin = WALL_IMAGE_WAVELENGTHS * self.setup.wavelength
        is_outside = seen.plane.hides(x, z, margin)
        is_outside |= (seen.plane.amplitude <= 0) & (self.stated_back - z < margin)
        to_side = ops.minimum(x + seen.along - self.sides[0], self.sides[1] - x - seen.along)
        return self.inside * ops.cast(~is_outside & (to_side > self.setup.wavelength), "float32")

    def _marks(self, pixel: Tensor, flags: Tensor) -> Tensor:
        """(view, z, x): positive at the flagged pixels. They may repeat, so no scatter will do."""
        num_views, num_z, num_x = self.setup.views_shape
        rows = ops.equal(ops.arange(num_views * num_z)[:, None], pixel // num_x) & flags
        columns = ops.equal((pixel % num_x)[:, None], ops.arange(num_x))
        marks = ops.matmul(ops.cast(rows, "float32"), ops.cast(columns, "float32"))
        return ops.reshape(marks, self.setup.views_shape)

    def _around(self, pixel: Tensor, flags: Tensor) -> Tensor:
        return images.nearby_max(self._marks(pixel, flags), 2, 2)

    def _strongest(self, maxima: Tensor) -> Tensor:
        grid = self.setup.grid
        flat = ops.pad(ops.reshape(maxima, (-1,)), [(0, MAX_UNEXPLAINED)])
        amplitude, pixel = ops.top_k(flat, MAX_UNEXPLAINED)
        _, row, column = images.coordinates(pixel, self.setup.views_shape)
        rows = [
            gather(grid.x.astype("float32"), column),
            gather(grid.z.astype("float32"), row),
            amplitude,
        ]
        return ops.where(amplitude[:, None] > 0, ops.stack(rows, axis=1), 0.0)[None]


def _alone(maxima: Tensor, image: Tensor, is_blob: Tensor, marks: Tensor) -> Tensor:
    """Those `maxima` whose blob holds no mark and nothing brighter. At half its level, one
    reflector's image is in one piece."""
    is_blob = ops.cast(is_blob, "float32")

    def left(brightest: Tensor) -> Tensor:
        return ops.where(brightest > maxima, 0.0, maxima)

    def flood(state: State) -> State:
        return images.nearby_max(state[0], 1, 1) * is_blob, state[1] + 1

    brightest, _ = repeat_while(
        lambda state: (ops.max(left(state[0])) > 0) & (state[1] < _MAX_BLOB_PIXELS),
        flood,
        ((image + marks * ops.max(image)) * is_blob, ops.zeros((), "float32")),
        _MAX_BLOB_PIXELS // 4,
    )
    return left(brightest)
