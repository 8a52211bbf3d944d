"""Which peaks are listed, and the table that holds them."""

from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection.inspector.region import Region
from keras_bclista.inspection.inspector.significance import Evidence
from keras_bclista.inspection.inspector.table import (
    BELOW_WALL_DB,
    BLIND_WAVELENGTHS,
    MIN_SIGNIFICANCE,
    HeldBack,
)
from keras_bclista.inspection.inspector.wall import Plane
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather

_NOT_WORTH_A_ROW = -1  # too weak to list, and rejected for another reason besides


class Listing(TableLayer):
    """Input: the `Evidence`, the back wall's `Plane`, and the frame's unit of amplitude.

    Output: a dict of `indications` (1, row, column), with the listed peaks before the rejected
    ones and each part strongest first; and `num_indications` (1,).
    """

    def __init__(self, region: Region, dynamic_range_db: float | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.region, self.dynamic_range_db = region, dynamic_range_db

    def floor(self, plane: Plane) -> Tensor:
        """(1,): the amplitude at which the wall ends the list, or 0 if the strongest echo does."""
        return plane.amplitude * (0.0 if self.dynamic_range_db else 10 ** (-BELOW_WALL_DB / 20))

    def call(self, evidence: Evidence, plane: Plane, unit: Tensor) -> dict[str, Tensor]:
        num_views, count = evidence.confirmed.shape
        view = np.repeat(np.arange(num_views, dtype="float32"), count)
        evidence = keras.tree.map_structure(lambda values: ops.reshape(values, (-1,)), evidence)
        peaks, reason = evidence.peaks, self._reason(evidence, plane)
        exists = (peaks.amplitude > 0) & ops.not_equal(reason, _NOT_WORTH_A_ROW)
        is_listed = exists & ops.equal(reason, int(HeldBack.NO))
        amplitude = peaks.amplitude * ops.cast(exists, "float32")
        order = ops.top_k(ops.where(is_listed, amplitude, -1 / (amplitude + 1e-20)), len(view))[1]
        columns = [1e3 * peaks.x, 1e3 * peaks.z, amplitude * unit, evidence.significance]
        columns += [ops.cast(flag, "float32") for flag in (peaks.tfm_only, reason, view)]
        rows = ops.where(exists[:, None], ops.stack(columns, axis=1), np.float32(0))
        return {
            "indications": gather(rows, order)[None],
            "num_indications": ops.sum(ops.cast(is_listed, "int32"), keepdims=True),
        }

    def _reason(self, evidence: Evidence, plane: Plane) -> Tensor:
        """Why each peak is rejected, as a `HeldBack`."""
        peaks, floor = evidence.peaks, self.floor(plane)
        reason = ops.where(evidence.is_on_edge, int(HeldBack.ON_EDGE), int(HeldBack.NO))
        is_significant = evidence.significance > MIN_SIGNIFICANCE
        reason = ops.where(is_significant, reason, int(HeldBack.IN_CLUTTER))
        reason = ops.where(evidence.is_covered, reason, int(HeldBack.OUT_OF_VIEW))
        is_behind = self.region.is_behind(plane, peaks.x, peaks.z, BLIND_WAVELENGTHS)
        reason = ops.where(is_behind, int(HeldBack.BEHIND_WALL), reason)

        passes = ops.equal(reason, int(HeldBack.NO))
        strongest = ops.max(peaks.amplitude * ops.cast(passes, "float32"))
        fraction = 10 ** (-(self.dynamic_range_db or DYNAMIC_RANGE_DB) / 20)
        is_weak = peaks.amplitude < fraction * strongest
        is_weak = ((floor <= 0) & is_weak) | (evidence.confirmed < floor)
        return ops.where(
            is_weak, ops.where(passes, int(HeldBack.BELOW_RANGE), _NOT_WORTH_A_ROW), reason
        )
