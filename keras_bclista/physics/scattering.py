"""The scattering pattern: how an echo depends on the angle between its two rays.

It is a short Fourier series in that angle, and so a sum of terms that each are a factor for the ray
out times one for the ray back. An engine that needs such products computes each term as it would a
point's echo.
"""

from collections.abc import Callable

import numpy as np

from keras_bclista.physics.setup import Setup

# (1, u, u^2) as multiples of (1, cos, cos 2), where u = 1 - cos.
_HARMONICS = np.array([[1, 0, 0], [1, -1, 0], [1.5, -2, 0.5]])
# (power of u, term), for the terms of `factors`.
TERM_WEIGHTS = _HARMONICS[:, [0, 1, 1, 2, 2]]
_STEP_WAVELENGTHS = 0.01  # of the differences that give a ray's direction


def coefficients(setup: Setup) -> np.ndarray:
    """Of (1, u, u^2). They are real unless the pattern turns the phase."""
    given = [complex(*each) for each in setup.scattering]
    values = np.array([1, *given, 0, 0][:3], complex)
    return values if values.imag.any() else values.real


def pattern(setup: Setup, angle: np.ndarray) -> np.ndarray:
    """The factor on an echo whose two rays lie `angle` apart, in radians."""
    return np.asarray(np.polynomial.polynomial.polyval(1 - np.cos(angle), coefficients(setup)))


def factors(direction: np.ndarray) -> np.ndarray:
    """(term, ...): each term's factor for a ray of this direction."""
    waves = [wave(order * direction) for order in (1, 2) for wave in (np.cos, np.sin)]
    return np.array([np.ones_like(direction), *waves])


def power_series(setup: Setup) -> np.ndarray:
    """The pattern's squared magnitude, as multiples of cos(m angle) for m = 0, 1, ..."""
    series = np.asarray(coefficients(setup) @ _HARMONICS)
    return np.asarray(np.polynomial.chebyshev.chebmul(series, series.conj()).real)


def direction_of(setup: Setup, time: Callable[[float, float], np.ndarray]) -> np.ndarray:
    """Of rays where they meet their points, from upright. `time(dx, dz)` is to the moved points."""
    step = _STEP_WAVELENGTHS * setup.wavelength
    return np.asarray(np.arctan2(time(step, 0) - time(-step, 0), time(0, step) - time(0, -step)))


def scaled(atoms: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """(..., channel) I/Q atoms times their (...) amplitudes, whose phase turns them."""
    if not np.iscomplexobj(amplitude):
        return np.asarray(atoms * amplitude[..., None])
    turned = (atoms[..., 0] + 1j * atoms[..., 1]) * amplitude
    return np.stack([turned.real, turned.imag], axis=-1)
