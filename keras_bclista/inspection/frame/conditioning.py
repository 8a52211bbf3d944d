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
    """One frame's. All but `traces` are shaped (1,)."""

    traces: Tensor  # (1, pair, time), in `unit`s; zero if the frame is not usable
    unit: Tensor  # the largest swing of a raw A-scan
    is_usable: Tensor
    num_lost: Tensor  # A-scans that never change


class Conditioner(TableLayer):
    """Takes each A-scan's offset off, mutes the direct waves, and equalises the pulse.

    Args:
        setup: With the pulse that the solver expects.
        pulse: The capture's own.
        muting: (group, time) weights, from the survey.
        num_samples: How many of each A-scan are needed.

    Input: (1, pair, time), in any unit. Output: `AScans`.
    """

    def __init__(
        self, setup: Setup, pulse: Pulse, muting: np.ndarray, num_samples: int, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        firings, receivers = setup.distinct_pairs
        self.muting = self.add_table("muting", muting[:, :num_samples])
        self.recorded = unmuted_span(muting)
        self.groups = self.add_table("groups", groups(setup)[receivers, firings])
        self.equalise = filters.TimeFilter(
            filters.equaliser(pulse, setup.pulse, setup.sampling.rate)
        )

    def call(self, raw: Tensor) -> AScans:
        recorded = raw[:, :, self.recorded]
        swings = ops.max(recorded, axis=2) - ops.min(recorded, axis=2)
        offsets = ops.mean(recorded, axis=2)
        num_lost, swing = ops.sum(ops.cast(swings <= 0, "int32"), axis=1), ops.max(swings, axis=1)
        is_usable = ops.sum(ops.abs(offsets), axis=1) < np.float32(np.inf)
        is_usable &= 2 * num_lost <= raw.shape[1]
        is_usable &= (swing > _SWING_RANGE[0]) & (swing < _SWING_RANGE[1])
        weight = ops.cast(is_usable, "float32")
        unit = _without_nan(swing * weight)
        unit = ops.where(unit > 0, unit, np.float32(1))  # keeps squares within float32 at any gain
        traces = raw[:, :, : self.muting.shape[1]] - offsets[..., None]
        traces = _without_nan(traces * gather(self.muting * (weight / unit), self.groups))
        return AScans(self.equalise(traces)[..., 0], unit, is_usable, num_lost)

    def muted(self, traces: Tensor) -> Tensor:
        return traces * gather(self.muting, self.groups)


def _without_nan(values: Tensor) -> Tensor:
    """Indices are worked out from the samples, and a NaN is none to gather from. On any other
    condition, the ONNX converter writes `where` as products, which keep the NaN."""
    return ops.where(ops.isnan(values), np.float32(0), values)
