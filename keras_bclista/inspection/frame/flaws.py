"""From groups of indications to the table of flaws."""

from typing import Any

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.features.place import Surfaces
from keras_bclista.inspection.frame.fits import length
from keras_bclista.inspection.frame.sizing import FROM_BACK, PLANAR, Detections, FlawSizer
from keras_bclista.inspection.frame.table import FLAW_COLUMNS
from keras_bclista.inspection.frame.wall import Plane
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.loops import State, repeat_while
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.setup import Setup

_UNROLLED_FLAWS = 4  # without loops; weaker ones are listed as points


class FlawTable(TableLayer):
    """Input: the `Detections`, the I/Q image, the back wall's `Plane` and the unit of amplitude.

    Output: a dict of `flaws` (1, row, column), strongest first, and `num_flaws` (1,).
    """

    def __init__(self, setup: Setup, subgrid: Subgrid, surfaces: Surfaces, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.setup, self.subgrid, self.surfaces = setup, subgrid, surfaces

    def call(self, found: Detections, iq: Tensor, plane: Plane, scale: Tensor) -> dict[str, Tensor]:
        at, count = found.at, found.at.x.shape[0]
        own = np.arange(count, dtype="int32")
        leads = found.is_listed * ops.cast(ops.equal(found.groups.leader, own), "float32")
        places, zeros = ops.stack([at.x, at.z], axis=1), ops.zeros((count, 1), "float32")
        points = ops.concatenate([zeros, places, places, zeros, at.amplitude[:, None], zeros], 1)

        def size_next(state: State) -> State:
            pending, leads, shapes = state
            leader = images.argmax(pending * at.amplitude)
            is_it = ops.cast(ops.equal(own, leader), "float32") * pending
            shape = FlawSizer(self.setup, self.subgrid, found, iq, leader)()
            # A large hole's cap can show as two points.
            on_cap = ops.cast(length(places - shape[1:3]) < shape[5] / 2, "float32") * (
                pending - is_it
            )
            return (
                pending - is_it - on_cap,
                leads - on_cap,
                ops.where(is_it[:, None] > 0, shape, shapes),
            )

        _, leads, shapes = repeat_while(
            lambda state: ops.max(state[0]) > 0, size_next, (leads, leads, points), _UNROLLED_FLAWS
        )
        return self._table(found, leads, shapes, plane, scale)

    def _table(
        self, found: Detections, leads: Tensor, shapes: Tensor, plane: Plane, scale: Tensor
    ) -> dict[str, Tensor]:
        """Each leader has two rows, of which the second is for the other point of a close pair."""

        def twice(values: Tensor) -> Tensor:
            return ops.concatenate([ops.cast(values, "float32")] * 2)

        kind, x, z, other_x, other_z, diameter, *amplitudes = ops.unstack(shapes, axis=1)
        is_point, amplitude = twice(kind) < PLANAR, ops.concatenate(amplitudes) * twice(leads)
        dx, dz = twice(other_x - x), twice(other_z - z)
        x, z = (
            ops.where(is_point, ops.concatenate([one, other]), twice((one + other) / 2))
            for one, other in [(x, other_x), (z, other_z)]
        )
        kind, diameter, (top, back) = twice(kind), twice(diameter), self.surfaces(plane, x)
        pulse_length = self.setup.wavelength / (2 * self.setup.pulse.bandwidth)
        extents = (
            ops.where(
                is_point, ops.where(diameter > 0, diameter, ops.maximum(bound, -diameter)), extent
            )
            for bound, extent in [
                (twice(found.beam.psf_width), Complex(dx, dz).magnitude()),
                (
                    pulse_length,
                    ops.where((kind > FROM_BACK) & (back < 1e2), back - z, ops.abs(dz)),
                ),
            ]
        )
        # In (-85, 95] degrees, so that an upright flaw does not flip its sign.
        angle = images.arctan(dz / ops.where(ops.abs(dx) > 1e-9, dx, 1e-9)) * (180 / np.pi)
        angle = ops.where(is_point, 0.0, ops.where(angle <= -85, angle + 180, angle))
        columns = [1e3 * each for each in (x, z, *extents)]
        columns += [
            angle,
            twice(found.groups.probability),
            kind,
            1e3 * (z - top),
            1e3 * ops.relu(diameter),
        ]
        columns += [amplitude * scale, twice(found.at.view), twice(np.arange(leads.shape[0]))]
        assert len(columns) == len(FLAW_COLUMNS)
        amplitude, order = ops.top_k(amplitude, amplitude.shape[0])
        rows = gather(ops.stack(columns, axis=1), order)
        return {
            "flaws": ops.where(amplitude[:, None] > 0, rows, np.float32(0))[None],
            "num_flaws": ops.sum(ops.cast(amplitude > 0, "int32"), keepdims=True),
        }
