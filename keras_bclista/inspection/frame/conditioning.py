"""From raw A-scans to ones that the model describes."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.direct import groups
from keras_bclista.io.padding import unmuted_span
from keras_bclista.layers import filters
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup

_SWING_RANGE = (1e-30, 1e30)  # in any unit; beyond it, scaling a frame overflows float32


class AScans(NamedTuple):
    """One frame's. All but `raw` and `offsets` are shaped (1,)."""

    raw: Tensor  # (1, pair, time)
    offsets: Tensor  # (1, pair)
    unit: Tensor  # the largest swing of a raw A-scan
    is_usable: Tensor
    num_lost: Tensor  # A-scans that never change

    @classmethod
    def of(cls, raw: Tensor, muting: np.ndarray) -> "AScans":
        recorded = raw[:, :, unmuted_span(muting)]
        swings = ops.max(recorded, axis=2) - ops.min(recorded, axis=2)
        offsets = ops.mean(recorded, axis=2)
        num_lost = ops.sum(ops.cast(swings <= 0, "int32"), axis=1)
        swing = ops.max(swings, axis=1)
        is_usable = ops.sum(ops.abs(offsets), axis=1) < np.float32(np.inf)
        is_usable &= 2 * num_lost <= raw.shape[1]
        is_usable &= (swing > _SWING_RANGE[0]) & (swing < _SWING_RANGE[1])
        unit = _without_nan(swing * ops.cast(is_usable, "float32"))
        unit = ops.where(unit > 0, unit, np.float32(1))  # keeps squares within float32 at any gain
        return cls(raw, offsets, unit, is_usable, num_lost)

    def first(self, num_samples: int) -> Tensor:
        """The start of every A-scan: in `unit`s, without its offset, and zero if not usable."""
        return self._scaled(self.raw[:, :, :num_samples], self.offsets)

    def whole(self, places: np.ndarray) -> Tensor:
        """Likewise, the whole of some."""
        return self._scaled(*(gather(each, places, axis=1) for each in (self.raw, self.offsets)))

    def _scaled(self, traces: Tensor, offsets: Tensor) -> Tensor:
        scale = ops.cast(self.is_usable, "float32") / self.unit
        return _without_nan((traces - offsets[..., None]) * scale)


class Equaliser(TableLayer):
    """Mutes the direct waves, and turns the capture's pulse into another.

    Args:
        setup: With the capture's own pulse.
        wanted: The pulse that the next stage expects.
        muting: (group, time) weights, from the survey.
        pairs: The (2, pair) firings and receivers of the A-scans.

    Input and output: (1, pair, time).
    """

    def __init__(
        self, setup: Setup, wanted: Pulse, muting: np.ndarray, pairs: np.ndarray, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        rows, places = np.unique(groups(setup)[pairs[1], pairs[0]], return_inverse=True)
        self.muting = self.add_table("muting", muting[rows])
        self.groups = self.add_table("groups", places)
        self.filter = filters.TimeFilter(
            filters.equaliser(setup.pulse, wanted, setup.sampling.rate)
        )

    def call(self, traces: Tensor) -> Tensor:
        return self.filter(self.muted(traces))[..., 0]

    def muted(self, traces: Tensor) -> Tensor:
        return traces * gather(self.muting, self.groups)


def _without_nan(values: Tensor) -> Tensor:
    """Indices are worked out from the samples, and a NaN is none to gather from. On any other
    condition, the ONNX converter writes `where` as products, which keep the NaN."""
    return ops.where(ops.isnan(values), np.float32(0), values)
