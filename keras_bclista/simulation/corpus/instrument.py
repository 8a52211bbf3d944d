"""Turns one simulated specimen into many frames, each as another instrument would record it."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from keras_bclista.physics.parts import Firing
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation import effects
from keras_bclista.simulation.corpus.cache import Simulated
from keras_bclista.simulation.corpus.defects import log_uniform
from keras_bclista.simulation.fullwave.recording import echo_level

FIRINGS = ("full matrix", "full matrix", "few elements", "plane waves")
_FILTER_FLOOR = 1e-3  # of the simulated pulse's spectrum, below which nothing is restored
_PADDING_PERIODS = 40  # holds a pulse of bandwidth 0.2 with its tail
_RING_DOWN_SCALE = 0.3  # of the strong echoes, to the unit that `effects` counts in


class Recording(NamedTuple):
    """(time, receiver, firing) each. `sound` is the flawless twin, with the very same noise."""

    setup: Setup
    fmc: np.ndarray
    sound: np.ndarray


def record(simulated: Simulated, index: int) -> Recording:
    """The frame `index` of a specimen, whose firings are those of `FIRINGS` in turn."""
    rng, setup = np.random.default_rng([simulated.specimen.seed, index]), simulated.specimen.setup
    pulse = setup.pulse.replace(
        frequency=setup.pulse.frequency * rng.uniform(0.9, 1.05),
        bandwidth=rng.uniform(0.2, 0.4) if rng.random() < 0.2 else rng.uniform(0.4, 0.75),
    )
    heard = (
        effects.with_tail(setup.replace(pulse=pulse))
        if rng.random() < 0.5
        else setup.replace(pulse=pulse)
    )
    both = _with_pulse(np.array([simulated.fmc, simulated.sound]), setup, heard)
    level = echo_level(heard, both[1])
    if not setup.medium.water_path and rng.random() < 0.7:
        both += (
            level
            * _RING_DOWN_SCALE
            * rng.random()
            * effects.steady_waves(heard, ["ring-down"], 0, rng)
        )
    if rng.random() < 0.7:
        both = np.array(list(map(effects.element_scatter(heard, rng), both)))
    alive = rng.random(setup.probe.num_elements) > 0.06 * (rng.random() < 0.2)
    both *= np.outer(alive, alive)

    heard = heard.replace(firings=draw_firings(rng, heard, FIRINGS[index % len(FIRINGS)]))
    both = fired(both, heard)
    # Noise does not grow with the number of elements that fire, but the gain is set by the echoes.
    noise = level * log_uniform(rng, 0.005, 0.3) * rng.standard_normal(both.shape[1:], np.float32)
    full_scale = echo_level(heard, both[1]) * rng.uniform(1, 6) if rng.random() < 0.4 else np.inf
    both = np.clip(both + noise, -full_scale, full_scale)

    sampling = setup.sampling
    early = max(round(-sampling.start_time * sampling.rate), 0)
    sampling = sampling.replace(
        start_time=sampling.start_time + early / sampling.rate,
        num_samples=sampling.num_samples - early,
    )
    return Recording(heard.replace(sampling=sampling), *both[:, early:].astype(np.float32))


def _spectra(
    traces: np.ndarray, setup: Setup, padding: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Along axis 1, with `padding` seconds of zeros; their frequencies; and the padded length."""
    length = scipy.fft.next_fast_len(
        traces.shape[1] + math.ceil(padding * setup.sampling.rate), True
    )
    return (
        scipy.fft.rfft(traces, length, 1),
        scipy.fft.rfftfreq(length, 1 / setup.sampling.rate),
        length,
    )


def _with_pulse(both: np.ndarray, simulated: Setup, wanted: Setup) -> np.ndarray:
    spectra, _, length = _spectra(both, simulated, _PADDING_PERIODS / simulated.pulse.frequency)
    lags = scipy.fft.fftfreq(length) * length / simulated.sampling.rate
    old, new = (scipy.fft.rfft(each.pulse.waveform(lags)[:, 0]) for each in (simulated, wanted))
    response = new * old.conj() / (np.abs(old) ** 2 + (_FILTER_FLOOR * np.abs(old).max()) ** 2)
    spectra *= response[:, None, None].astype(np.complex64)
    return np.asarray(scipy.fft.irfft(spectra, length, 1)[:, : both.shape[1]])


def draw_firings(rng: np.random.Generator, setup: Setup, kind: str) -> list[Firing]:
    probe, medium = setup.probe, setup.medium
    if kind == "few elements":
        chosen = np.linspace(0, probe.num_elements - 1, rng.choice([4, 8])).round().astype(int)
        return [Firing.of_element(probe, element) for element in chosen]
    if kind == "plane waves":
        mode, count = setup.views[0][0], rng.choice([1, 3, 5, 9])
        axis = math.asin(math.sin(probe.tilt) * medium.speed(mode) / medium.couplant_velocity)
        spread = math.radians(rng.uniform(5, 10) if setup.is_angled else rng.uniform(8, 25))
        angles = axis + spread * np.linspace(-1, 1, count) * (count > 1)
        return [Firing.plane_wave(probe, medium, angle, mode) for angle in angles]
    return []


def fired(both: np.ndarray, setup: Setup) -> np.ndarray:
    """What the setup's firings make of (frame, time, receiver, transmitter) full matrices."""
    if not setup.firings:
        return both
    delays, weights = np.transpose(
        [(each.delays, each.weights) for each in setup.firings], (1, 2, 0)
    )
    spectra, frequencies, length = _spectra(both, setup, delays.max())
    laws = weights * np.exp(-2j * np.pi * frequencies[:, None, None] * delays)
    return np.asarray(
        scipy.fft.irfft(spectra @ laws.astype(np.complex64), length, 1)[:, : both.shape[1]]
    )
