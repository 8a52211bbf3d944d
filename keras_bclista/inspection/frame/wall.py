"""A frame's back wall, from that frame alone."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.echoes import close_pairs
from keras_bclista.inspection.frame.conditioning import Equaliser
from keras_bclista.inspection.frame.mirrors import Mirror, Mirrors
from keras_bclista.inspection.frame.specular import SpecularFinder
from keras_bclista.inspection.frame.table import FAR_AWAY
from keras_bclista.inspection.frame.wall_choice import find_wall
from keras_bclista.io.padding import unmuted_span
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics.setup import Setup


class Plane(NamedTuple):
    """The back wall, as a `Wall` describes one. (1,) each, in m."""

    depth: Tensor
    slope: Tensor
    curvature: Tensor
    amplitude: Tensor  # 0 where no wall is heard
    left: Tensor  # its ends, beyond which it hides nothing
    right: Tensor

    @classmethod
    def absent(cls) -> "Plane":
        return cls(*[ops.zeros((1,), "float32")] * len(cls._fields))

    def depth_at(self, x: Tensor) -> Tensor:
        sine = ops.clip(self.curvature * x, -1, 1)
        return self.depth + self.slope * x + sine * x / (1 + ops.sqrt(1 - ops.square(sine)))

    def hides(self, x: Tensor, z: Tensor, margin: float) -> Tensor:
        """Whether each place lies behind it, or less than `margin` above it."""
        is_there = (self.amplitude > 0) & (x > self.left) & (x < self.right)
        return is_there & (self.depth_at(x) - z < margin)


class FoundWall(NamedTuple):
    """(1,) each, but for `magnitudes`."""

    plane: Plane  # its amplitude is its echo's, under the third of the array that hears it best
    mirror: Mirror
    magnitudes: Tensor  # (close pair,): of its echo
    doubted_depth: Tensor  # of a flat echo that may be the wall, a ply or a lamination; or 0
    is_ambiguous: Tensor  # an echo behind it is unexplained, so it may be a lamination
    is_silent: Tensor  # neither a flat echo nor grain noise shows that sound entered the part


class WallGauge(TableLayer):
    """Finds the specular echoes of the whole recording, and the wall among them.

    Args:
        setup: In the direct view, with the capture's own pulse.
        muting: (group, time) weights, from the survey.
        dead_zone: The z from which it looks.
        depths: The range of z in which a flat echo needs no further proof.

    Input: (1, pair, time), the whole A-scans of the `close_pairs`. Output: `FoundWall`.
    """

    def __init__(
        self,
        setup: Setup,
        muting: np.ndarray,
        dead_zone: float,
        depths: tuple[float, float] | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.pairs = close_pairs(setup)
        self.equalise = Equaliser(setup, setup.pulse.gabor(), muting, self.pairs)
        recording = setup.sampling.replace(num_samples=unmuted_span(muting).stop)
        self.setup = setup.replace(pulse=setup.pulse.gabor(), sampling=recording)
        self.mirrors = Mirrors(self.setup, dead_zone)
        self.find_echoes = SpecularFinder(self.setup, self.mirrors)
        self.expected = (np.array(depths or (0, 0)) - self.mirrors.top) / setup.wavelength

    def call(self, traces: Tensor) -> FoundWall:
        echoes = self.find_echoes(self.equalise(traces))
        choice = find_wall(echoes, *self.expected.tolist())
        mirror = Mirror(*(gather(each, choice.index) for each in echoes.mirror))
        depth, slope, curvature = self.mirrors.geometry(mirror)
        amplitude = ops.where(choice.is_wall, gather(echoes.brightest, choice.index), 0.0)
        return FoundWall(
            plane=Plane(depth, slope, curvature, amplitude, *self._ends(choice.covered)),
            mirror=mirror,
            magnitudes=gather(echoes.magnitudes, choice.index[0]),
            doubted_depth=ops.where(choice.is_doubted, depth, 0.0),
            is_ambiguous=choice.is_ambiguous,
            is_silent=~(choice.is_wall | choice.is_doubted | echoes.has_grain),
        )

    def _ends(self, covered: Tensor) -> list[Tensor]:
        """The x at which it ends on each side, if several subapertures there hear nothing."""
        count = covered.shape[0]
        span = self.setup.live_span
        ends = []
        for side in (-1, 1):
            inward = gather(covered, np.arange(count, dtype="int32")[::-side].copy())
            missing = ops.sum(ops.cast(ops.cumsum(inward) < 0.5, "float32"), keepdims=True)
            end = float(span.mean()) + side * float(np.ptp(span)) * (0.5 - (missing - 1) / count)
            ends.append(ops.where(missing > 1, end, side * FAR_AWAY))
        return ends
