"""Checks the velocity and the delay against the curvature of an echo."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from keras_bclista.imaging.echoes import LEAD_PERIODS, Echoes
from keras_bclista.imaging.peaks import Peak
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall

MIN_FOCUS_GAIN = 1.1  # in amplitude; less could be noise
_MIN_CONTRAST = 1.05  # of the best trial over the outermost, or the echo tells nothing
NOTABLE_VELOCITY_ERROR = 0.025  # alloys of one metal differ by less
MAX_VELOCITY_ERROR = 0.05  # beyond it a point's image breaks up, and a line's falls into points
_MAX_PERIODS_OF_DELAY = 12  # of a probe's matching layers and the instrument's filters
_NEIGHBOURS = np.ravel(np.arange(-2, 3) + 1j * np.arange(-1, 2)[:, None])  # as x + 1j z


@dataclass(frozen=True)
class Best:
    """The value that focuses best, and how many times stronger than the setup's own."""

    value: float
    gain: float


class Focus:
    """How well one reflector's echoes add up under other settings."""

    def __init__(self, echoes: Echoes, reflector: Wall | Peak) -> None:
        self._echoes, self._reflector, self._setup = echoes, reflector, echoes.setup

    def best_velocity(self) -> Best | None:
        """None if the echo is too little curved to tell."""
        setup = self._setup
        # Only a wall's place is known well enough to follow it to a very different velocity.
        reach = (0.15, 3) if isinstance(self._reflector, Wall) else (0.8, 1.25)
        trials = setup.medium.velocity * np.exp(
            np.arange(np.log(reach[0]), np.log(reach[1]), 0.012)
        )
        return self._best(lambda trial: self._amplitude(with_velocity(setup, trial)), trials)

    def best_delay(self) -> Best | None:
        setup, periods = self._setup, np.arange(-LEAD_PERIODS, _MAX_PERIODS_OF_DELAY, 0.25)
        room = 2 * (self._depth - setup.medium.water_path) / setup.wavelength
        trials = setup.pulse.delay + periods[periods < 0.7 * room] / setup.pulse.frequency
        return self._best(lambda trial: self._amplitude(with_delay(setup, trial)), trials)

    def amplitude(self) -> float:
        return self._amplitude(self._setup)

    @property
    def _depth(self) -> float:
        return self._reflector.depth if isinstance(self._reflector, Wall) else self._reflector.z

    def _best(self, amplitude: Callable[[float], float], trials: np.ndarray) -> Best | None:
        amplitudes = np.array([amplitude(trial) for trial in trials])
        top = int(amplitudes.argmax())
        if amplitudes[top] < _MIN_CONTRAST * amplitudes[[0, -1]].max():
            return None
        # Read off the peak's whole cap, which a weak curvature makes broad and rough.
        finer = np.linspace(trials[max(top - 3, 0)], trials[min(top + 3, len(trials) - 1)], 25)
        values = np.array([amplitude(trial) for trial in finer])
        cap = np.maximum(values - 0.97 * values.max(), 0)
        return Best(float(cap @ finer / cap.sum()), values.max() / self._amplitude(self._setup))

    def _amplitude(self, trial: Setup) -> float:
        """The reflector moves so that its earliest echo keeps its time."""
        echoes, setup, surface = self._echoes, self._setup, float(self._setup.top_z(0))
        flight = 2 * (self._depth - surface) / setup.medium.velocity
        flight += setup.pulse.delay - trial.pulse.delay
        depth = surface + flight * trial.medium.velocity / 2
        if isinstance(self._reflector, Wall):
            slope = self._reflector.slope * trial.medium.velocity / setup.medium.velocity
            wall = self._reflector.replace(depth=depth, slope=slope)
            arrival = echoes.from_wall(wall, setup=trial)
            return float(np.abs(echoes.at(arrival).mean()))

        best = complex(self._reflector.x, depth)
        for step in setup.wavelength * 0.3 ** np.arange(1, 4):
            places = best + step * _NEIGHBOURS
            arrival = echoes.from_points(places.real, places.imag.clip(surface + 1e-6), trial)[0]
            amplitudes = np.abs(echoes.at(arrival).mean(axis=-1))
            best = places[amplitudes.argmax()]
        return float(amplitudes.max())


def is_off(best: Best, velocity: float) -> bool:
    return abs(best.value / velocity - 1) > NOTABLE_VELOCITY_ERROR


def is_clearly_better(best: Best, velocity: float) -> bool:
    return best.gain > MIN_FOCUS_GAIN and is_off(best, velocity)


def with_velocity(setup: Setup, velocity: float) -> Setup:
    return setup.replace(medium=setup.medium.replace(velocity=velocity))


def with_delay(setup: Setup, delay: float) -> Setup:
    return setup.replace(pulse=setup.pulse.replace(delay=delay))
