"""From groups of indications to the table of flaws."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.features.place import Surfaces
from keras_bclista.inspection.frame.fits import from_segment
from keras_bclista.inspection.frame.kinds import FROM_BACK, LOSS, PLANAR
from keras_bclista.inspection.frame.sizing import Detections, FlawSizer, shapes_of_gaps
from keras_bclista.inspection.frame.table import FAR_AWAY, FLAW_COLUMNS
from keras_bclista.inspection.frame.wall import Plane
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.loops import State, repeat_while
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW

_UNROLLED_FLAWS = 4  # without loops; weaker ones are listed as points


class _Sized(NamedTuple):
    """Flaws before they are ranked: (flaw,) each, but for the packed `Shape`s."""

    kind: Tensor
    shapes: Tensor  # an unused one has no amplitude
    probability: Tensor
    psf_width: Tensor
    view: Tensor
    group: Tensor  # its leading candidate, or -1 for a loss that only the wall's image shows
    sound_wall: Tensor  # how far the sound wall lies below the frame's own


class FlawTable(TableLayer):
    """Input: the `Detections`, the I/Q image, the back wall's `Plane`, the (x,) profile of the
    sound wall, and the unit of amplitude.

    Output: a dict of `flaws` (1, row, column), strongest first; `num_flaws` (1,); and
    `wall_profile_mm` (1, x), which follows the losses. `least_depth` is the z of the thinnest
    wall that is sound.
    """

    def __init__(
        self,
        setup: Setup,
        subgrid: Subgrid,
        surfaces: Surfaces,
        least_depth: float | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.subgrid = subgrid
        self.surfaces = surfaces
        self.least_depth = least_depth or 0.0

    def call(
        self, found: Detections, iq: Tensor, plane: Plane, profile: Tensor, unit: Tensor
    ) -> dict[str, Tensor]:
        of_echoes, is_loss = self._of_echoes(found, iq)
        is_loss += ops.cast(found.gaps.is_shallow_loss, "float32")
        surfaces = ops.concatenate([profile[None], found.gaps.surface * is_loss[:, None]])
        profile = ops.min(ops.where(surfaces > 0, surfaces, FAR_AWAY), axis=0)
        of_wall = self._of_wall(found, plane, profile < FAR_AWAY)
        sized = _Sized(*(ops.concatenate(each) for each in zip(of_echoes, of_wall, strict=True)))
        # Each leader has two rows, of which the second is for the other point of a close pair.
        rows = self._rows(sized, plane, unit)
        column = FLAW_COLUMNS.index("amplitude")
        amplitude, order = ops.top_k(rows[:, column], 2 * found.at.x.shape[0])
        return {
            "flaws": ops.where(amplitude[:, None] > 0, gather(rows, order), np.float32(0))[None],
            "num_flaws": ops.sum(ops.cast(amplitude > 0, "int32"), keepdims=True),
            "wall_profile_mm": ops.where(profile < FAR_AWAY, 1e3 * profile, np.float32(np.nan))[
                None
            ],
        }

    def _of_echoes(self, found: Detections, iq: Tensor) -> tuple[_Sized, Tensor]:
        """A flaw for each candidate that leads one; and (gap,), 1 where one is that gap's loss."""
        at = found.at
        own = np.arange(at.x.shape[0], dtype="int32")
        leads = found.is_listed * ops.cast(ops.equal(found.groups.leader, own), "float32")
        places = ops.stack([at.x, at.z], axis=1)
        zeros = ops.zeros_like(at.x)
        points = ops.stack([at.x, at.z, at.x, at.z, zeros, at.amplitude, zeros], axis=1)

        def size_next(state: State) -> State:
            pending, leads, kinds, shapes, is_loss = state
            leader = images.argmax(pending * at.amplitude)
            is_it = ops.cast(ops.equal(own, leader), "float32") * pending
            kind, shape, owns = FlawSizer(self.setup, self.subgrid, found, iq, leader)()
            # A large hole's cap can show as two points, and a face or a loss as several.
            is_face = (kind >= PLANAR) & (kind < LOSS)
            end = ops.where(is_face, shape[2:4], shape[:2])
            reach = ops.where(is_face, self.setup.wavelength, shape[4]) / 2
            is_part = ops.cast(from_segment(places, shape[:2], end) < reach, "float32")
            is_part *= 1 - found.is_apart
            is_part = ops.maximum(is_part, ops.max(owns[:, None] * found.gaps.holds, axis=0))
            is_part *= pending - is_it
            return (
                pending - is_it - is_part,
                leads - is_part,
                ops.where(is_it > 0, kind, kinds),
                ops.where(is_it[:, None] > 0, shape, shapes),
                is_loss + owns * ops.max(is_it),
            )

        start = leads, leads, zeros, points, ops.zeros_like(found.gaps.x)
        _, leads, kinds, shapes, is_loss = repeat_while(
            lambda state: ops.max(state[0]) > 0, size_next, start, _UNROLLED_FLAWS
        )
        return _Sized(
            kind=kinds,
            shapes=shapes * leads[:, None],
            probability=found.groups.probability,
            psf_width=found.beam.psf_width,
            view=ops.cast(at.view, "float32"),
            group=own.astype("float32"),
            sound_wall=zeros,
        ), is_loss

    def _of_wall(self, found: Detections, plane: Plane, is_seen: Tensor) -> _Sized:
        """The losses that give the detector no echo: shallow ones, and a whole wall that lies a
        wavelength or more above the sound one."""
        gaps = found.gaps
        shallow = shapes_of_gaps(gaps, 0.0) * ops.cast(gaps.is_shallow_loss, "float32")[:, None]
        x = self.setup.grid.x.astype("float32")
        first = ops.min(ops.where(is_seen, x, x[-1]), keepdims=True)
        half = ops.relu(ops.max(ops.where(is_seen, x, x[0])) - first) / 2
        lost = self.least_depth - plane.depth
        amplitude = ops.where(lost > self.setup.wavelength, plane.amplitude, 0.0)
        whole = [-half, plane.depth, half, plane.depth, 0 * half, amplitude, 0 * half]
        ones = np.ones(shallow.shape[0] + 1, "float32")
        views = self.setup.views
        return _Sized(
            kind=LOSS * ones,
            shapes=ops.concatenate([shallow, ops.stack(whole, axis=1)]),
            probability=ones,
            psf_width=0 * ones,
            view=ones * (views.index(DIRECT_VIEW) if DIRECT_VIEW in views else 0),
            group=-ones,
            sound_wall=ops.pad(lost, [(shallow.shape[0], 0)]),
        )

    def _rows(self, sized: _Sized, plane: Plane, unit: Tensor) -> Tensor:
        """(row, column), as in `FLAW_COLUMNS`."""
        x, z, other_x, other_z, _, *amplitudes = ops.unstack(sized.shapes, axis=1)
        sized = _Sized(*(ops.concatenate([each] * 2) for each in sized))
        is_point = sized.kind < PLANAR
        dx, dz = ops.unstack(sized.shapes[:, 2:4] - sized.shapes[:, :2], axis=1)
        x = ops.where(is_point, ops.concatenate([x, other_x]), sized.shapes[:, 0] + dx / 2)
        z = ops.where(is_point, ops.concatenate([z, other_z]), sized.shapes[:, 1] + dz / 2)
        diameter = sized.shapes[:, 4]
        top, back = self.surfaces(plane, x)

        def extent(of_point: Tensor, of_others: Tensor) -> Tensor:
            bound = ops.maximum(of_point, -diameter)
            return ops.where(is_point, ops.where(diameter > 0, diameter, bound), of_others)

        is_lost = (sized.kind > FROM_BACK) & (back < FAR_AWAY)
        height = ops.where(is_lost, back + sized.sound_wall - z, ops.abs(dz))
        pulse_length = self.setup.wavelength / (2 * self.setup.pulse.bandwidth)
        # In (-85, 95] degrees, so that an upright flaw does not flip its sign.
        angle = images.arctan(dz / ops.where(ops.abs(dx) > 1e-9, dx, 1e-9)) * (180 / np.pi)
        columns = {
            "x_mm": 1e3 * x,
            "z_mm": 1e3 * z,
            "length_mm": 1e3 * extent(sized.psf_width, Complex(dx, dz).magnitude()),
            "height_mm": 1e3 * extent(pulse_length, height),
            "angle_deg": ops.where(is_point, 0.0, ops.where(angle <= -85, angle + 180, angle)),
            "probability": sized.probability,
            "kind": sized.kind,
            "depth_mm": 1e3 * (z - top),
            "diameter_mm": 1e3 * ops.relu(diameter),
            "amplitude": ops.concatenate(amplitudes) * unit,
            "view": sized.view,
            "group": sized.group,
        }
        return ops.stack([columns[name] for name in FLAW_COLUMNS], axis=1)
