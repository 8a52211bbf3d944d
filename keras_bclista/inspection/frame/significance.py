"""How far each peak stands above what clutter alone would make in its place."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.direct import MIN_PASSED, passed_fraction
from keras_bclista.inspection.frame.peaks import Peaks
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.models.active_set.scene import Scene
from keras_bclista.physics.beam import typical_psf_width
from keras_bclista.physics.setup import Setup

_OF_STRAY_WAVES = 0.8  # their phase turns steadily, so they cancel better than noise
_LOBE_ERROR = 0.06  # what other reflectors' lobes put under a peak is known only so well
_TFM_MARGIN = 1.25  # the matched filter may show an echo so much stronger than TFM does


class ClutterLevels(NamedTuple):
    """(view, peak) each: the rms level of each kind of clutter."""

    around: Tensor  # noise and grain
    in_layer: Tensor  # plies and ring-down
    stray_waves: Tensor
    wall: Tensor


class Evidence(NamedTuple):
    """(view, peak) each. Amplitudes are corrected for the muting."""

    peaks: Peaks
    confirmed: Tensor  # the amplitude, as far as both images bear it out
    significance: Tensor  # that, over the highest level of clutter
    is_on_edge: Tensor  # the image rises from it to a peak outside the region
    is_covered: Tensor
    passed: Tensor  # the fraction of its echo that the muting leaves


class Significance(TableLayer):
    """Input: `Peaks`, their `ClutterLevels`, the `Scene`, the (view, z, x) TFM image, and the
    fraction of each peak that remains `with_wall`, its echo put back.

    Output: `Evidence`.
    """

    def __init__(self, setup: Setup, muting: np.ndarray, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        grid = setup.grid
        # The muting is the same at each depth below the surface, here taken under the array.
        depths = grid.z[:, None] - (setup.top_z(grid.x) - setup.top_z(0))
        passed = [
            passed_fraction(view, muting, grid.z)
            / (passed_fraction(view, 1 + 0 * muting, grid.z) + 1e-9)
            for view in map(setup.in_view, setup.views)
        ]
        passed = [np.interp(depths, grid.z, each) for each in passed]
        self.passed = self.add_table("passed", np.clip(passed, MIN_PASSED, 1).ravel())
        width = typical_psf_width(setup, grid.z.mean()) / grid.x_step
        self.edge_strides = (1, max(round(width / 3), 1))

    def call(
        self, peaks: Peaks, levels: ClutterLevels, scene: Scene, tfm: Tensor, with_wall: Tensor
    ) -> Evidence:
        lobes = _LOBE_ERROR * (images.at(scene.magnitude, peaks.pixel) - peaks.amplitude)
        scaled = levels._replace(stray_waves=_OF_STRAY_WAVES * levels.stray_waves)
        level = ops.max(ops.stack([*scaled, lobes]), axis=0)
        # Small fits to noise can add up, and taking the wall out leaves traces: TFM must agree.
        agreed = images.nearby_max(ops.minimum(scene.magnitude, _TFM_MARGIN * tfm), 1, 1)
        confirmed = images.at(agreed, peaks.pixel) * ops.minimum(_TFM_MARGIN * with_wall, 1.0)
        confirmed = ops.minimum(peaks.amplitude, confirmed)
        passed = images.at(self.passed, peaks.pixel)
        return Evidence(
            peaks=peaks._replace(amplitude=peaks.amplitude / passed),
            confirmed=confirmed / passed,
            significance=confirmed / (level + 1e-12),
            is_on_edge=images.at(self._rising_edges(scene.magnitude), peaks.pixel) > 0,
            is_covered=images.at(scene.masks.covered, peaks.pixel) > 0,
            passed=passed,
        )

    def _rising_edges(self, image: Tensor) -> Tensor:
        """1 near an edge of the region towards which the image rises to a peak outside it."""
        edges = ops.zeros_like(image)
        for axis, stride in zip((1, 2), self.edge_strides, strict=True):
            length = image.shape[axis]
            for edge, inward in [(0, stride), (length - 1, -stride)] * (length > 2 * stride):
                outer, middle, inner = (
                    ops.log(ops.take(image, [edge + step * inward], axis=axis) + 1e-20)
                    for step in range(3)
                )
                # The parabola through the three still rises half a stride beyond the edge.
                rises = (outer > middle) & (2 * outer - 3 * middle + inner > 0)
                is_near = np.abs(np.arange(length) - edge) <= 1
                shape = (1, length, 1) if axis == 1 else (1, 1, length)
                edges = ops.where(rises & is_near.reshape(shape), 1.0, edges)
        return edges
