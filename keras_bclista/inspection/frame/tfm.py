"""The TFM image with the back wall's echo put back, which fills only a few rows."""

import math
from typing import Any

import numpy as np
from keras import ops
from scipy import signal

from keras_bclista.inspection.frame.peaks import Peaks
from keras_bclista.inspection.frame.wall_echo import WallEcho
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators.pairs import Pairs
from keras_bclista.operators.traced.gram import Complex, Gram
from keras_bclista.operators.traced.rays import RayTable, is_two_way
from keras_bclista.operators.traced.sharpening import Sharpening
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW

_WALL_LEVEL = 0.01  # of its peak, at the first and the last of its rows
_NUM_CHECKED = 48  # peaks, for traces that the wall's removal has left further up


class TFMImage(TableLayer):
    """Input: the (view, z, x, 2) image without the wall, and the `WallEcho` if there is one.

    Output: (view, z, x), the delay-and-sum envelope, in the image's units.
    """

    def __init__(self, setup: Setup, pairs: Pairs, ray_table: RayTable, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.ray_table = ray_table
        self.places = pairs.places
        self.gram = Gram(setup, *setup.pulse.band())
        reach = setup.pulse.half_duration(_WALL_LEVEL) * setup.medium.velocity / math.sqrt(2)
        self.wall_rows = math.ceil(reach / setup.grid.z_step)  # on each side
        self.elements = self.add_table("elements", setup.distinct_pairs)
        repeats = 1.0 + (np.diff(setup.distinct_pairs, axis=0).T != 0) * (not setup.firings)
        repeats *= (1 + is_two_way(setup)) / math.sqrt(setup.pair_mask.sum())
        self.pair_weights = self.add_table("pair_weights", repeats)
        self.sharpen = Sharpening(setup)

    def call(self, image: Tensor, wall: WallEcho | None = None) -> Tensor:
        views = ops.split(image, len(self.setup.views))
        if wall is not None:
            direct = self.setup.views.index(DIRECT_VIEW)
            views[direct] += self._image_of(wall, direct)
        return self.sharpen(ops.concatenate(views))

    def remaining_with_wall(self, image: Tensor, wall: WallEcho, peaks: Peaks) -> Tensor:
        """(view, peak): the fraction of the image that remains with the wall's echo put back.

        Taking it out also cuts other echoes that cross it, which leaves traces above its rows.
        """
        pulse = self.setup.pulse
        rate = self.setup.sampling.rate
        view = self.setup.views.index(DIRECT_VIEW)
        count = min(_NUM_CHECKED, peaks.x.shape[1])
        pixels, x, z = (each[view, :count] for each in (peaks.pixel, peaks.x, peaks.z))
        arrivals, gains, phases = self.ray_table(pixels).of_pairs(self.elements)
        lags = (wall.arrivals[:, None] - arrivals) / rate
        gains *= self.pair_weights * ops.exp(-ops.minimum(pulse.alpha / 2 * ops.square(lags), 30))
        focusing = Complex.turned_by(2 * math.pi * pulse.frequency * lags + phases).masked(gains)
        own = images.at(image, pixels)
        whole = own + Complex(*map(ops.transpose, focusing)).applied_to(wall.amplitudes)
        is_above = wall.plane.depth_at(x) - z > self.wall_rows * self.setup.grid.z_step
        lost = (1 - images.magnitude(whole) / (images.magnitude(own) + 1e-20)) * ops.cast(
            is_above, "float32"
        )
        others = [(view, len(self.setup.views) - view - 1), (0, peaks.x.shape[1] - count)]
        return 1 - ops.pad(lost[None], others)

    def _image_of(self, wall: WallEcho, view: int) -> Tensor:
        grid = self.setup.grid
        mask = self.setup.pair_mask
        half = self.wall_rows
        depths = wall.plane.depth_at(grid.x.astype("float32"))
        first = ops.cast(ops.round((depths - grid.z_start) / grid.z_step), "int32") - half
        offsets = np.arange(2 * half + 1, dtype="int32")[:, None]
        columns = ops.arange(grid.num_x)
        rows = view * grid.num_z + ops.clip(first + offsets, 0, grid.num_z - 1)
        band = self.gram.image_of(
            self.ray_table(ops.reshape(rows * grid.num_x + columns, (-1,))),
            ops.reshape(gather(wall.amplitudes, self.places), (*mask.shape, 2))
            * np.float32(mask[..., None] / math.sqrt(mask.sum())),
            ops.reshape(gather(wall.arrivals, self.places), mask.shape),
        )
        fade = signal.windows.tukey(len(offsets) + 2, 0.3).astype("float32")[1:-1, None, None]
        band = ops.pad(ops.reshape(band, (-1, grid.num_x, 2)) * fade, [(1, 1), (0, 0), (0, 0)])
        within = ops.clip(ops.arange(grid.num_z)[:, None] - first + 1, 0, len(offsets) + 1)
        return gather(ops.reshape(band, (-1, 2)), within * grid.num_x + columns)
