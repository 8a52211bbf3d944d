"""The analytic A-scans of some pairs, to be read at any time."""

import copy
import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.imaging.tfm import analytic_traces
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall, mirror_echo

SAMPLES_PER_PERIOD = 40  # the nearest is then within 5 degrees of phase
_CLOSE_WAVELENGTHS = 4  # such pairs find a wall even if the velocity is some % off
_MAX_CLOSE_PAIRS, MAX_PAIRS = 240, 600  # more cost time, and tell no more
STEP_WAVELENGTHS = 0.25  # of pixels and of trial depths: half a period of the echo
PULSE_WAVELENGTHS = 3  # in depth: the most that a pulse's tail, or its delay, takes
WALL_IMAGE_WAVELENGTHS = 2  # how far the image of a wall, or of a corner in it, reaches each way
LEAD_PERIODS, RINGING_PERIODS = 4, 8  # of the longest pulse, before and after its peak


def close_pairs(setup: Setup) -> np.ndarray:
    """(2, pair): the firings and receivers that best hear a level plane, along the array."""
    pairs = setup.distinct_pairs.T
    if setup.firings:
        flight, gain = rays.from_firings(
            setup, rays.from_elements(setup, 0, 1e3 * setup.probe.aperture)
        )
        downward = np.abs(gain) * np.isin(range(len(flight)), pairs[:, 0])
        return np.asarray(pairs[pairs[:, 0] == downward.argmax()].T)
    spacing = np.diff(pairs)[:, 0] * setup.probe.pitch
    widest = max(_CLOSE_WAVELENGTHS * setup.wavelength, 2.5 * setup.probe.pitch)
    pairs = pairs[spacing <= spacing.min() + widest]
    along_array = np.argsort(pairs.sum(axis=1), kind="stable")
    return np.asarray(pairs[along_array[:: 1 + len(pairs) // _MAX_CLOSE_PAIRS]].T)


def some_pairs(setup: Setup, count: int = MAX_PAIRS) -> np.ndarray:
    """The places among `distinct_pairs` of a sample of all spacings."""
    # An even stride would fall into step with the rows of the matrix.
    order = np.random.default_rng(0).permutation(setup.distinct_pairs.shape[1])
    return np.sort(order[:count])


def folded(fmc: np.ndarray, setup: Setup, pairs: np.ndarray) -> np.ndarray:
    """(pair, time), for (2, pair) firings and receivers; in a full matrix, of both ways."""
    traces = fmc[:, pairs[1], pairs[0]].T
    return np.asarray(traces if setup.firings else (traces + fmc[:, pairs[0], pairs[1]].T) / 2)


def places_of(pairs: np.ndarray, setup: Setup) -> np.ndarray:
    """Where (2, pair) firings and receivers stand among the `distinct_pairs`."""
    every, own = ([setup.probe.num_elements, 1] @ each for each in (setup.distinct_pairs, pairs))
    return np.searchsorted(every, own).clip(max=len(every) - 1).astype("int32")


class Echoes:
    def __init__(self, traces: np.ndarray, setup: Setup, pairs: np.ndarray) -> None:
        """`traces` are (pair, time), for the (2, pair) firings and receivers."""
        self.setup = setup
        self.first, self.second = pairs
        upsampling = math.ceil(SAMPLES_PER_PERIOD * setup.pulse.frequency / setup.sampling.rate)
        self._rate = upsampling * setup.sampling.rate
        self.traces = np.pad(analytic_traces(traces, setup, upsampling), [(0, 0), (1, 1)])

    @classmethod
    def of(cls, fmc: np.ndarray, setup: Setup, pairs: np.ndarray) -> Self:
        return cls(folded(fmc, setup, pairs), setup, pairs)

    def of_one_firing(self) -> Self:
        """The same close pairs, with a setup that spares tracing the firings that they lack."""
        if not self.setup.firings:
            return self
        alone = copy.copy(self)
        alone.setup = self.setup.replace(
            firings=(self.setup.firings[self.first[0]],), missing_pairs=()
        )
        alone.first = np.zeros_like(self.first)
        return alone

    def at(self, arrival: np.ndarray) -> np.ndarray:
        """(..., pair) values at (..., pair) times after the first sample; 0 outside the record."""
        rows, length = self.traces.shape
        index = (arrival * self._rate + 1.5).astype(np.int32).clip(0, length - 1)
        return np.asarray(self.traces.take(index + np.arange(rows, dtype=np.int32) * length))

    def from_wall(
        self, wall: Wall, deeper: ArrayLike = 0.0, setup: Setup | None = None
    ) -> np.ndarray:
        """(offset, pair): when a surface's specular echo arrives, as in `mirror_echo`."""
        return mirror_echo(setup or self.setup, self.first, self.second, wall, deeper)[0]

    def from_points(
        self, x: np.ndarray, z: np.ndarray, setup: Setup | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(..., pair): when the echoes of points arrive, and their amplitudes."""
        return rays.route(setup or self.setup, x, z).echoes(self.first, self.second)
