"""The analytic A-scans of some pairs, to be read at any time."""

import math
from typing import Self

import numpy as np

from keras_bclista.imaging.tfm import analytic_traces
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_SAMPLES_PER_PERIOD = 40
_CLOSE_WAVELENGTHS = 4  # such pairs find a wall even if the speed is some % off
_MOST_CLOSE_PAIRS, _MOST_PAIRS = 240, 600


def close_pairs(setup: Setup) -> np.ndarray:
    """(2, pair): nearby elements, ordered along the array."""
    pairs = np.argwhere(np.triu(setup.pair_mask))
    spacing = np.diff(pairs)[:, 0] * setup.probe.pitch
    widest = max(_CLOSE_WAVELENGTHS * setup.wavelength, 2.5 * setup.probe.pitch)
    pairs = pairs[spacing <= spacing.min() + widest]
    along_array = np.argsort(pairs.sum(axis=1), kind="stable")
    return np.asarray(pairs[along_array[:: 1 + len(pairs) // _MOST_CLOSE_PAIRS]].T)


class Echoes:
    def __init__(self, fmc: np.ndarray, setup: Setup, pairs: np.ndarray) -> None:
        self.setup, (self.first, self.second) = setup, pairs
        upsampling = math.ceil(_SAMPLES_PER_PERIOD * setup.pulse.frequency / setup.sampling.rate)
        both_ways = (fmc[:, self.first, self.second] + fmc[:, self.second, self.first]) / 2
        self._rate = upsampling * setup.sampling.rate
        self.traces = np.pad(analytic_traces(both_ways.T, setup, upsampling), [(0, 0), (1, 1)])

    @classmethod
    def of_all_spacings(cls, fmc: np.ndarray, setup: Setup) -> Self:
        pairs = np.argwhere(np.triu(setup.pair_mask))
        # An even stride would fall into step with the rows of the matrix.
        chosen = np.random.default_rng(0).permutation(len(pairs))[:_MOST_PAIRS]
        return cls(fmc, setup, pairs[np.sort(chosen)].T)

    def at(self, arrival: np.ndarray) -> np.ndarray:
        """(..., pair) values at (..., pair) times after the first sample; 0 outside the record."""
        rows, length = self.traces.shape
        index = (arrival * self._rate + 1.5).astype(np.int32).clip(0, length - 1)
        return np.asarray(self.traces.take(index + np.arange(rows, dtype=np.int32) * length))

    def from_points(
        self, x: np.ndarray, z: np.ndarray, setup: Setup | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(..., pair): when the echoes of points arrive, and their sizes."""
        setup = setup or self.setup
        flight, gain = rays.one_way(setup, x[..., None] - setup.probe.element_x, z[..., None])
        arrival = flight[..., self.first] + flight[..., self.second] + rays.time_offset(setup)
        return arrival, gain[..., self.first] * gain[..., self.second]
