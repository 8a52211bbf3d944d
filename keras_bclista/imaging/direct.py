"""Waves that never saw a flaw: ring-down, surface waves, and the front surface's echoes.

They are the same all along the array, so the median over pairs of one spacing measures them.
Under a tilt, a curved surface or a delay law, pairs are grouped by when the waves arrive instead.
Subtracting them smears flaws along the array. Instead their samples are muted, until they are
no stronger than the echoes from inside the part.
"""

import numpy as np
from scipy import ndimage

from keras_bclista.imaging.echoes import LEAD_PERIODS
from keras_bclista.imaging.tfm import analytic_traces
from keras_bclista.physics import beam, rays
from keras_bclista.physics.setup import Setup

_RAYLEIGH_VELOCITIES = np.linspace(0.38, 0.6, 45)  # over the longitudinal velocity, in any solid
_MAX_PAIRS_OF_A_SPACING = 12
_OF_THE_STRONGEST_ECHO, _OVER_THE_NOISE = 0.25, 3.0
MIN_PASSED = 0.2  # of an echo, by the muting; where it is less lies the dead zone
_MIN_DEAD_ZONE_WAVELENGTHS = 0.75


def _flights(setup: Setup) -> np.ndarray:
    """(receiver, firing): when the surface's echo arrives, or in contact the pulse itself."""
    x, z, medium = setup.probe.element_x, setup.probe.element_z, setup.medium
    single = np.hypot(x - x[:, None], 2 * medium.water_path - z - z[:, None])
    if setup.is_curved and medium.water_path:
        across = np.linspace(x[0] - medium.water_path, x[-1] + medium.water_path, 8 * len(x))
        legs = np.hypot(across - x[:, None], setup.top_z(across) - z[:, None])
        single = np.array([np.min(legs + leg, axis=1) for leg in legs])
    single /= medium.couplant_velocity
    laws = [np.where(firing.weights, firing.delays, np.inf) for firing in setup.firings]
    flights = np.transpose([np.min(single + law, axis=1) for law in laws]) if laws else single
    return np.nan_to_num(flights, posinf=0)


def _by_spacing(setup: Setup) -> bool:
    return not (setup.probe.tilt or setup.firings or setup.is_curved)


def groups(setup: Setup) -> np.ndarray:
    """(receiver, firing): each pair's row of the muting. It depends on the geometry alone."""
    probe = setup.probe
    if _by_spacing(setup):
        return np.asarray(np.rint(np.abs(probe.along - probe.along[:, None]) / probe.pitch), int)
    if not setup.medium.water_path:  # each element rings in itself, however well it is coupled
        return np.arange(setup.pair_mask.size).reshape(setup.pair_mask.shape)
    steps = np.rint(_flights(setup) * setup.medium.couplant_velocity / (probe.pitch / 2))
    return np.unique(steps, return_inverse=True)[1].reshape(steps.shape)


def muting(fmc: np.ndarray, setup: Setup) -> np.ndarray:
    """(group, time): a weight for each sample, which is 1 away from the direct waves."""
    typical = _typical_envelopes(fmc, setup)
    spacing, medium = np.arange(len(typical)) * setup.probe.pitch, setup.medium
    periods = (setup.sampling.times - setup.pulse.delay) * setup.pulse.frequency
    if not _by_spacing(setup):
        flight = ndimage.mean(_flights(setup), groups(setup), range(len(typical)))
        waves = [_wave(typical, setup, flight)]
        if not medium.water_path:
            waves += [
                _dying_away(
                    np.nan_to_num(typical), periods - flight[:, None] * setup.pulse.frequency
                )
            ]
        elif not setup.probe.tilt:
            waves += [
                _wave(typical, setup, flight + 2 * medium.water_path / medium.couplant_velocity)
            ]
    elif medium.water_path:
        paths = (np.hypot(spacing, 2 * bounces * medium.water_path) for bounces in (1, 2))
        waves = [_wave(typical, setup, path / medium.couplant_velocity) for path in paths]
    else:
        close = spacing <= max(2 * setup.wavelength, 2 * setup.probe.pitch)
        waves = [
            _wave(typical, setup, 0 * spacing, close),
            _dying_away(np.nan_to_num(typical), periods),  # an element rings most in itself
            _surface_wave(typical, setup),
        ]
    typical = np.nan_to_num(typical)
    direct = np.minimum(typical, 2 * np.max(waves, axis=0))
    recorded = typical.any(axis=1)
    strongest = np.median(np.max(typical * (direct < typical / 6), axis=1)[recorded])
    level = max(_OF_THE_STRONGEST_ECHO * strongest, _OVER_THE_NOISE * np.median(typical[recorded]))
    return np.asarray((level + 1e-30) / np.maximum(direct, level + 1e-30), np.float32)


def muted(fmc: np.ndarray, setup: Setup, weights: np.ndarray) -> np.ndarray:
    return np.asarray(fmc * weights.T[:, groups(setup)])


def _typical_envelopes(fmc: np.ndarray, setup: Setup) -> np.ndarray:
    """(group, time); NaN for a group that no pair is in."""
    (firings, receivers), rows = setup.distinct_pairs, groups(setup)
    period = setup.sampling.rate / setup.pulse.frequency
    typical = np.full((rows.max() + 1, len(fmc)), np.nan)
    for group, row in enumerate(typical):
        pairs = np.flatnonzero(rows[receivers, firings] == group)
        pairs = pairs[:: 1 + len(pairs) // _MAX_PAIRS_OF_A_SPACING]
        if len(pairs):
            envelopes = np.abs(analytic_traces(fmc[:, receivers[pairs], firings[pairs]].T, setup))
            # Smooth weights leave the spectrum of what they mute in place.
            widened = ndimage.maximum_filter1d(np.median(envelopes, axis=0), round(period))
            row[:] = ndimage.gaussian_filter1d(widened, period / 4)
    return typical


def _along(typical: np.ndarray, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each lag, the median over spacings of `typical` at the (spacing, lag) times `wanted`."""
    rows = [
        np.interp(at, times, row, np.nan, np.nan) for at, row in zip(wanted, typical, strict=True)
    ]
    return np.asarray(np.ma.median(np.ma.masked_invalid(rows), axis=0).filled(0))


def _wave(
    typical: np.ndarray, setup: Setup, flight: np.ndarray, among: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """(spacing, time): the envelope of a wave with this time of flight at each spacing."""
    times, period = setup.sampling.times - setup.pulse.delay, 1 / setup.pulse.frequency
    lags = np.arange(-6 * period, max(times[-1], 6 * period), 1 / setup.sampling.rate)
    envelope = _along(typical[among], times, flight[among, None] + lags)
    return np.interp(times - flight[:, None], lags, _dying_away(envelope, lags / period))


def _dying_away(envelope: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The part of an envelope that falls from its peak near 0 `periods`, along the last axis.

    A later echo, such as a thin plate's, is no part of it.
    """
    near = envelope * (np.abs(periods) < LEAD_PERIODS)
    top, peak = near.argmax(axis=-1, keepdims=True), near.max(axis=-1, keepdims=True)
    after = np.arange(periods.shape[-1]) >= top
    falling = np.minimum.accumulate(np.where(after, envelope, peak), axis=-1)
    return np.minimum(falling, envelope)


def _surface_wave(typical: np.ndarray, setup: Setup) -> np.ndarray:
    spacing = np.arange(len(typical)) * setup.probe.pitch
    apart = spacing > 2 * setup.wavelength
    if apart.sum() < 4:
        return np.zeros_like(typical)
    flights = spacing[:, None] / (_RAYLEIGH_VELOCITIES * setup.medium.velocity)
    amplitudes = _along(typical[apart], setup.sampling.times - setup.pulse.delay, flights[apart])
    return _wave(typical, setup, flights[:, amplitudes.argmax()], apart)


def passed_fraction(setup: Setup, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """How much of the echo of a point at each `z` on the beam's axis is left to image."""
    firings, receivers = setup.distinct_pairs
    arrival, gain = rays.route(setup, beam.axis(setup, z), z).echoes(firings, receivers)
    sample = np.clip(np.rint(arrival * setup.sampling.rate).astype(int), -1, weights.shape[1])
    passed = np.pad(weights, [(0, 0), (0, 1)])[groups(setup)[receivers, firings], sample]
    power = np.abs(gain) ** 2 + 1e-300
    return np.asarray(np.sum(power * passed, axis=1) / power.sum(axis=1))


def dead_zone(setup: Setup, weights: np.ndarray) -> float:
    """The z above which the direct waves, or a late start, leave too little of an echo."""
    top = float(setup.top_z(0)) + _MIN_DEAD_ZONE_WAVELENGTHS * setup.wavelength
    if setup.is_angled:  # what a view cannot see is shaded instead
        return top
    z = np.arange(top, max(rays.deepest_recorded(setup), top) + 1e-9, setup.wavelength / 4)[:4096]
    passes = passed_fraction(setup, weights, z) >= MIN_PASSED
    # Wide pairs hear a shallow point even before a late recording starts, but only edgeways.
    duration = setup.sampling.num_samples / setup.sampling.rate
    first_heard = rays.deepest_recorded(setup) - duration * setup.medium.velocity / 2
    return float(max(z[passes.argmax()], first_heard))
