"""The reference: a solver on every pixel, with its own exact operator."""

from collections.abc import Callable
from typing import Any

from keras import ops

from keras_bclista.inspection.frame.conditioning import AScans
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import foreign
from keras_bclista.models.active_set.scene import DETECTION_RATIO, Fit, Scene
from keras_bclista.models.solver import Solver
from keras_bclista.operators.pairs import Pairs
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup


def takes_image(solver: Any) -> bool:
    return isinstance(solver, Solver) and solver.takes_backprojection and solver.setup.quadrature


class WholeGridSolver(TableLayer):
    """Input: the `Scene`, its `AScans`, and the (1, pair, time) traces that it shows.

    Output: a `Fit`.

    `solver` is a model or an export. `image_of` mutes and back-projects A-scans.
    """

    def __init__(
        self,
        setup: Setup,
        solver: Any,
        pairs: Pairs,
        image_of: Callable[[Tensor], Tensor],
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.pairs = pairs
        self.image_of = image_of
        self.solver = lambda: solver  # its weights are saved as the `Inspector`'s, not as ours
        self.sensitivity = self.add_table("sensitivity", rays.sensitivity(setup)[None, ..., None])

    def call(self, scene: Scene, scans: AScans, traces: Tensor) -> Fit:
        solver = self.solver()
        shape = (1, *self.setup.map_shape[:2], -1)
        # The solver sees the capture's own units, as its threshold may be absolute.
        if takes_image(solver):
            scales = self.sensitivity * (rays.column_energy(self.setup) * scans.unit)
            maps = solver({"backprojection": ops.reshape(scene.iq, shape) * scales})
        elif isinstance(solver, Solver):
            maps = solver(self.pairs.unfold(traces) * scans.unit)
        else:
            traces = scans.raw if solver.takes_raw_frames else traces * scans.unit
            maps = foreign(solver, self.pairs.unfold(traces), solver.setup.map_shape)
        maps /= scans.unit

        # Only the echoes that are beyond doubt are subtracted: the rest may be a fit to clutter.
        is_sure = images.nearby_max(scene.magnitude / scene.clutter, 1, 1) > DETECTION_RATIO
        sure = images.as_iq(maps * ops.reshape(ops.cast(is_sure, "float32"), shape))
        residual = images.magnitude(scene.iq - self.image_of(self.pairs.forward(sure)))
        return Fit(ops.reshape(maps * self.sensitivity, (*self.setup.views_shape, -1)), residual)
