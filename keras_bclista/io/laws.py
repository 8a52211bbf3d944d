"""Which elements made each A-scan, and with what delays and weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from keras_bclista.errors import InputError


class Law(NamedTuple):
    """Elements count from 0, and a larger delay acts later. One with no weight is left out."""

    elements: tuple[int, ...]
    delays: tuple[float, ...]
    weights: tuple[float, ...]

    @classmethod
    def of(cls, elements: Any, delays: Any = (), weights: Any = ()) -> "Law":
        elements = np.ravel(elements)
        delays = np.ravel(delays) if np.size(delays) else np.zeros(len(elements))
        weights = np.ravel(weights) if np.size(weights) else np.ones(len(elements))
        if not (
            len(elements) == len(delays) == len(weights) and np.isfinite([delays, weights]).all()
        ):
            raise InputError("a law needs one finite delay and weight for each of its elements")
        return cls(*(tuple(part[weights != 0].tolist()) for part in (elements, delays, weights)))


class Wiring:
    """A single element's delay and weight are taken out of its A-scans. Laws that fire several
    elements are handed on to the model."""

    def __init__(self, transmit: Sequence[Law], receive: Sequence[Law], num_elements: int) -> None:
        summed = max(len(law.elements) for law in receive)
        text = f"its receive laws sum several elements (up to {summed}), so it holds beams"
        self.obstacles = (text,) if summed > 1 else ()
        self._receivers, self._lateness, self._gains = _single(receive)
        self._laws = None
        if max(len(law.elements) for law in transmit) > 1:
            numbers = {law: place for place, law in enumerate(dict.fromkeys(transmit))}
            self._transmitters = np.array([numbers[law] for law in transmit])
            self._laws = np.zeros((len(numbers), 2, num_elements))
            for table, law in zip(self._laws, numbers, strict=True):
                table[:, list(law.elements)] = law.delays, law.weights
        else:
            self._transmitters, lateness, gains = _single(transmit)
            self._lateness, self._gains = self._lateness + lateness, self._gains * gains

    @property
    def fields(self) -> dict[str, Any]:
        """For a `Capture`."""
        return {
            "transmitters": self._transmitters,
            "receivers": self._receivers,
            "laws": self._laws,
            "num_firings": None if self._laws is None else len(self._laws),
        }

    def undone(self, traces: np.ndarray, rate: float | None) -> np.ndarray:
        """(A-scan, time). One that had no weight becomes a missing one."""
        if np.any(self._gains != 1):
            traces = traces / np.where(self._gains == 0, np.inf, self._gains)[:, None]
        if self._lateness.any() and not rate:
            raise InputError("its laws have delays, but it has no time step; export it again")
        return advanced(traces, self._lateness * (rate or 0))


def _single(laws: Sequence[Law]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = [[part[0] if part else 0 for part in law] for law in laws]
    elements, delays, weights = np.array(rows, float).T
    return elements.astype(int), delays, weights


def advanced(traces: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Each A-scan moved so many samples earlier, with its offset where it has none."""
    if np.abs(samples).max() < 1e-3:
        return traces
    length, offsets = traces.shape[1], np.median(traces, axis=1, keepdims=True)
    samples = np.clip(samples, -length, length)
    padded = scipy.fft.next_fast_len(length + int(np.abs(samples).max()) + 8, real=True)
    turns = np.exp(2j * np.pi * np.outer(samples, scipy.fft.rfftfreq(padded)))
    moved = scipy.fft.irfft(scipy.fft.rfft(traces - offsets, padded) * turns, padded)
    return np.asarray(moved[:, :length] + offsets)
