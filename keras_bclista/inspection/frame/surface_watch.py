"""How far the top surface has moved since the survey, by its own echo."""

from typing import Any

import numpy as np
from keras import ops

from keras_bclista.imaging.echoes import close_pairs
from keras_bclista.inspection.survey.surface import STRONG_FRACTION, in_couplant
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import pick
from keras_bclista.layers.filters import TimeFilter, matched
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall, mirror_echo


def watched_pairs(setup: Setup) -> np.ndarray:
    """(2, pair): about one close pair for each element."""
    pairs = close_pairs(in_couplant(setup))
    return pairs[:, :: 1 + pairs.shape[1] // setup.probe.num_elements]


class SurfaceWatch(TableLayer):
    """Input: (1, pair, time), the whole A-scans of the (2, pair) firings and receivers `pairs`.

    Output: (pair,), the middle of each one's first strong echo, in m of couplant below the `plane`.
    """

    def __init__(self, setup: Setup, plane: Wall, pairs: np.ndarray, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        setup = in_couplant(setup)
        rate = setup.sampling.rate
        self.wavelength = setup.wavelength
        expected = mirror_echo(setup, pairs[0], pairs[1], plane)[0][:, None]
        reach = setup.probe.aperture / 2 / setup.medium.velocity  # a relief of a quarter aperture
        lags = np.arange(-reach, reach, 1 / rate)
        self.depths = np.float32(lags * setup.medium.velocity / 2)
        samples = np.rint((expected + lags) * rate).astype(int) + 1
        samples *= (lags > -expected / 2) & (samples <= setup.sampling.num_samples)
        self.samples = self.add_table("samples", samples.clip(0))
        self.filter = TimeFilter(matched(setup.pulse.gabor(), rate))

    def call(self, traces: Tensor) -> Tensor:
        envelopes = images.magnitude(self.filter(traces)[0])
        envelopes -= images.median(envelopes)[:, None]
        envelopes = pick(ops.pad(envelopes, [(0, 0), (1, 0)]), ops.cast(self.samples, "int32"))
        level = (1 - STRONG_FRACTION) * ops.max(envelopes, axis=1, keepdims=True)
        is_strong = ops.cast(envelopes > level, "float32")
        has_begun = ops.minimum(ops.cumsum(is_strong, axis=1), 1.0)
        is_first = is_strong * ops.cast(ops.cumsum(has_begun - is_strong, axis=1) < 0.5, "float32")
        return ops.sum(is_first * self.depths, axis=1) / ops.maximum(ops.sum(is_first, axis=1), 1)

    def moved(self, traces: Tensor, surveyed: tuple[float, ...]) -> Tensor:
        """(1,), in m, under the third of the array where it has moved most; or 0 if its echo has
        moved by less than a period, which shifts a flaw by half a wavelength."""
        lags = self(traces) - np.array(surveyed, "float32")
        third = max(len(surveyed) // 3, 1)
        thirds = images.median(ops.reshape(lags[: len(surveyed) // third * third], (-1, third)))
        lag = ops.where(ops.max(thirds) > -ops.min(thirds), ops.max(thirds), ops.min(thirds))
        return ops.where(ops.abs(lag) > self.wavelength / 2, lag, 0.0)[None]
