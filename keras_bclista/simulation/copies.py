"""Crowded scenes of real echoes: copies of one reflector's, in places that are known.

A full matrix holds what any shorter run of its elements would have heard. So a run that starts some
elements further on hears the same echo, as from a reflector that has moved by so many pitches.
A place is x + 1j z, in m from the centre of that run.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from keras_bclista.imaging.echoes import LEAD_PERIODS, RINGING_PERIODS
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_MAX_TRIALS = 200


class Cell(NamedTuple):
    """A resolution cell: a wavelength long, and at least as wide as the PSF."""

    beam: complex  # its direction, of unit length
    width: float
    length: float

    def counted(self, places: np.ndarray) -> np.ndarray:
        """In cells, as across + 1j along the beam."""
        turned = 1j * places / self.beam
        return np.asarray(turned.real / self.width + 1j * turned.imag / self.length)


class Crowding(NamedTuple):
    """In `Cell`s."""

    min_gap: float
    reach: float  # from the scene's middle to each side
    depth: float = 1.25  # likewise; an echo that is delayed further has the wrong curvature


HUDDLED = Crowding(min_gap=0.6, reach=2)
SPREAD = Crowding(min_gap=2, reach=8)
IN_A_ROW = Crowding(min_gap=0.75, reach=4, depth=0.06)  # so level that they echo in phase


class CrowdedScene(NamedTuple):
    """`fmc` is (time, receiver, transmitter). The copies' `levels` are over the original's."""

    fmc: np.ndarray
    places: np.ndarray
    levels: np.ndarray


def gated(fmc: np.ndarray, setup: Setup, place: complex) -> np.ndarray:
    """The echo of the reflector at a `place` under the whole array, with its creeping wave."""
    legs = rays.route(setup, place.real, place.imag)
    arrivals = legs.out_time + legs.back_time[:, None]
    times = np.arange(len(fmc))[:, None, None] / setup.sampling.rate
    periods = (times - arrivals) * setup.pulse.frequency
    within = np.minimum(periods + LEAD_PERIODS, RINGING_PERIODS - periods)
    return np.asarray(fmc * np.sin(np.pi / 2 * within.clip(0, 1)) ** 2, np.float32)


class EchoCopies:
    """Of one reflector's `echo`, for the middle `num_elements` of an evenly spaced, level array.

    `setup` and `place` are those of the whole array. `rest` is its capture without that echo.
    """

    def __init__(
        self, setup: Setup, echo: np.ndarray, rest: np.ndarray, place: complex, num_elements: int
    ) -> None:
        self._echo = echo
        self._place = place
        self._count = num_elements
        spare = setup.probe.num_elements - num_elements
        self._centres = setup.probe.pitch * (np.arange(spare + 1) - spare / 2)
        self._middle = spare // 2
        self.place = place - self._centres[self._middle]
        self.rest = self._run(rest, self._middle)
        probe = setup.probe.replace(num_elements=num_elements, dead_elements=())
        self.setup = setup.replace(probe=probe, missing_pairs=(), part=None)
        width = float(rays.psf_width(self.setup, place.real, place.imag))
        self.cell = Cell(place / abs(place), max(width, setup.wavelength), setup.wavelength)

    def scene(
        self, rng: np.random.Generator, crowding: Crowding, count: int, range_db: float
    ) -> CrowdedScene:
        """With up to `count` copies. One is as strong as the original, and none much weaker than
        `range_db` below it."""
        fmc = self.rest.copy()
        places: list[complex] = []
        levels = 10 ** (-range_db / 20 * rng.random(count) * (np.arange(count) > 0))
        for _ in range(_MAX_TRIALS):
            start, delay = self._drawn(rng, crowding)
            place = self._moved(start, delay)
            gaps = np.abs(self.cell.counted(np.array(places, complex) - place))
            if len(places) < count and np.all(gaps >= crowding.min_gap):
                fmc += levels[len(places)] * self._copy(start, delay)
                places.append(place)
        return CrowdedScene(fmc, np.array(places), levels[: len(places)])

    def one(self, rng: np.random.Generator, crowding: Crowding) -> np.ndarray:
        """A copy alone."""
        return self._copy(*self._drawn(rng, crowding))

    def _drawn(self, rng: np.random.Generator, crowding: Crowding) -> tuple[int, float]:
        """A run's first element, and a delay in s."""
        moves = np.abs(self._centres - self._centres[self._middle])
        start = rng.choice(np.flatnonzero(moves <= crowding.reach * self.cell.width))
        longest = 2 * crowding.depth / self.setup.pulse.frequency
        return int(start), rng.uniform(-longest, longest)

    def _run(self, fmc: np.ndarray, start: int) -> np.ndarray:
        return fmc[:, start : start + self._count, start : start + self._count]

    def _moved(self, start: int, delay: float) -> complex:
        """The place whose echo best fits the copy's, by least squares."""
        place = complex(self._place - self._centres[start])
        probe = self.setup.probe
        directions = place - probe.element_x
        directions /= np.abs(directions)
        weights = np.abs(rays.route(self.setup, place.real, place.imag).back_gain)
        rows = weights[:, None] * np.transpose([directions.real, directions.imag])
        further = weights * delay * self.setup.medium.velocity / 2
        return place + complex(*np.linalg.lstsq(rows, further)[0])

    def _copy(self, start: int, delay: float) -> np.ndarray:
        """The gate has left silence at both ends, so nothing wraps around."""
        fmc = self._run(self._echo, start)
        frequencies = scipy.fft.rfftfreq(len(fmc), 1 / self.setup.sampling.rate)
        turns = np.exp(-2j * np.pi * frequencies * delay).astype(np.complex64)
        spectra = scipy.fft.rfft(fmc, axis=0) * turns[:, None, None]
        return np.asarray(scipy.fft.irfft(spectra, len(fmc), axis=0))
