"""Which peaks are listed, and the table that holds them."""

from typing import NamedTuple

import keras
import numpy as np
from keras import ops

from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection.inspector.peaks import Peaks
from keras_bclista.inspection.inspector.table import (
    BELOW_WALL_DB,
    BLIND_WAVELENGTHS,
    LEAST_SIGNIFICANCE,
    HeldBack,
)
from keras_bclista.inspection.inspector.wall import Plane
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import pick

_NOT_WORTH_A_ROW = -1  # too weak to list, and held back for another reason besides


class Judged(NamedTuple):
    """(view, peak) each. `seen` is a peak's size as far as the images bear it out."""

    peaks: Peaks
    seen: Tensor
    significance: Tensor
    piled: Tensor
    in_view: Tensor


class Listing(NamedTuple):
    """`part` is the z of both surfaces, if the thickness is known."""

    wavelength: float
    open_side: tuple[int, float] | None
    dynamic_range_db: float | None
    part: tuple[float, float] | None

    def is_behind(self, plane: Plane, x: Tensor, z: Tensor, wavelengths: float) -> Tensor:
        """Whether each place, with the batch first, is less than `wavelengths` above the wall."""
        depth, slope, echo = (ops.reshape(v, (-1,) + (1,) * (len(x.shape) - 1)) for v in plane)
        behind = (echo > 0) & (depth + slope * x - z < wavelengths * self.wavelength)
        if self.open_side:
            side, edge = self.open_side
            behind &= side * (x - edge) < 0
        if self.part:  # a corner's echo lies in the surface itself
            behind |= (z < self.part[0] - self.wavelength) | (z > self.part[1] + self.wavelength)
        return behind

    def under_wall(self, plane: Plane) -> Tensor:
        """(batch,): where the wall ends the list, or 0 if the strongest echo does."""
        return plane.echo * (0.0 if self.dynamic_range_db else 10 ** (-BELOW_WALL_DB / 20))

    def table(self, judged: Judged, plane: Plane, unit: Tensor) -> dict[str, Tensor]:
        """The listed peaks first, and each part strongest first."""
        views, count = judged.seen.shape
        view = np.repeat(np.arange(views, dtype="float32"), count)[None]
        judged = keras.tree.map_structure(lambda values: ops.reshape(values, (1, -1)), judged)
        peaks, held_back = judged.peaks, self._held_back(judged, plane)
        exists = (peaks.amplitude > 0) & ops.not_equal(held_back, _NOT_WORTH_A_ROW)
        listed = exists & ops.equal(held_back, int(HeldBack.NO))
        size = peaks.amplitude * ops.cast(exists, "float32")
        key = ops.where(listed, size, -1 / (size + 1e-20))
        columns = [1e3 * peaks.x, 1e3 * peaks.z, size * unit[:, None], judged.significance]
        columns += [ops.cast(flag, "float32") for flag in (peaks.tfm_only, held_back, view)]
        rows = ops.where(exists[..., None], ops.stack(columns, axis=2), np.float32(0))
        return {
            "indications": pick(rows, ops.top_k(key, key.shape[1])[1]),
            "num_indications": ops.sum(ops.cast(listed, "int32"), axis=1),
        }

    def _held_back(self, judged: Judged, plane: Plane) -> Tensor:
        peaks, floor = judged.peaks, self.under_wall(plane)[:, None]
        reason = ops.where(judged.piled > 0, int(HeldBack.ON_EDGE), int(HeldBack.NO))
        clear = judged.significance > LEAST_SIGNIFICANCE
        reason = ops.where(clear, reason, int(HeldBack.IN_CLUTTER))
        reason = ops.where(judged.in_view > 0, reason, int(HeldBack.OUT_OF_VIEW))
        behind = self.is_behind(plane, peaks.x, peaks.z, BLIND_WAVELENGTHS)
        reason = ops.where(behind, int(HeldBack.BEHIND_WALL), reason)

        sound = ops.equal(reason, int(HeldBack.NO))
        strongest = ops.max(peaks.amplitude * ops.cast(sound, "float32"), axis=1, keepdims=True)
        share = 10 ** (-(self.dynamic_range_db or DYNAMIC_RANGE_DB) / 20)
        too_weak = peaks.amplitude < share * strongest
        too_weak = ops.where(floor > 0, judged.seen < floor, too_weak)
        weak_reason = ops.where(sound, int(HeldBack.BELOW_RANGE), _NOT_WORTH_A_ROW)
        return ops.where(too_weak, weak_reason, reason)
