"""What the A-scans say about the instrument: offsets, dead elements, clipping, ring-down."""

import warnings

import numpy as np
from scipy import ndimage

from keras_bclista.imaging.tfm import analytic_traces
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_DEAD_BELOW = 0.25  # of the neighbours' level
_WILD_ABOVE = 6.0
_LEAST_DEAD_ZONE_WAVELENGTHS = 2.0


def without_offsets(fmc: np.ndarray) -> np.ndarray:
    """Each A-scan less its median, which echoes hardly move."""
    return np.asarray(fmc - np.median(fmc[:: 1 + len(fmc) // 128], axis=0))


def recorded_pairs(fmc: np.ndarray) -> np.ndarray:
    return np.asarray(fmc.max(axis=0) > fmc.min(axis=0))


def faulty_elements(fmc: np.ndarray) -> list[int]:
    """Elements that are silent, or far weaker or louder than their neighbours.

    Levels are compared between pairs of equal spacing, which see much the same echoes.
    """
    count = fmc.shape[1]
    level = np.where(recorded_pairs(fmc), fmc.std(axis=0, dtype=float), np.nan)
    spacing = np.abs(np.subtract.outer(range(count), range(count)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # medians over no pairs are NaN
        typical = np.array([np.nanmedian(level[spacing == step]) for step in range(count)])
        element = np.nanmedian(level / typical[spacing], axis=1)
        ratio = element / ndimage.generic_filter(element, np.nanmedian, 11, mode="mirror")
    return np.flatnonzero(~((ratio > _DEAD_BELOW) & (ratio < _WILD_ABOVE))).tolist()


def clipped_samples(raw: np.ndarray) -> np.ndarray:
    """Where the digitiser saturated, which shows as a pile of samples on the extreme value."""
    clipped = np.zeros(raw.shape, bool)
    for rail in (raw.max(), raw.min()):
        on_rail = raw == rail
        flat_top = np.any(on_rail[1:] & on_rail[:-1])
        just_inside = np.count_nonzero(np.abs(raw - rail) < 0.02 * abs(rail)) - on_rail.sum()
        # Without a flat top, the pile may be one unclipped echo that many A-scans repeat.
        by_chance = just_inside if flat_top else 4 * just_inside + 2 * raw.shape[1]
        if rail and on_rail.sum() > max(4, by_chance):
            clipped |= on_rail
    return clipped


def within_reach(setup: Setup) -> np.ndarray:
    """(time, receiver, transmitter): the samples between the grid's first and last echo."""
    flight = rays.to_pixels(setup)[0]
    border = np.concatenate([flight[:, 0], flight[:, -1, [0, -1]]], axis=1)
    both_ways = border[:, None] + border + setup.pulse.delay
    times, margin = setup.sampling.times[:, None, None], setup.pulse.half_duration(0.1)
    reached = (times >= both_ways.min(axis=2)) & (times <= both_ways.max(axis=2) + margin)
    return np.asarray(reached & setup.pair_mask)


def dead_zone(fmc: np.ndarray, setup: Setup) -> float:
    """The depth from which echoes are clear of the transmit pulse or the front surface's echo."""
    medium, period = setup.medium, 1 / setup.pulse.frequency
    receivers, transmitters = np.nonzero(setup.pair_mask)
    spacing = np.abs(receivers - transmitters) * setup.probe.pitch
    close = spacing <= spacing.min() + max(2 * setup.wavelength, 2 * setup.probe.pitch)
    envelopes = np.abs(analytic_traces(fmc[:, receivers[close], transmitters[close]].T, setup))
    profile = ndimage.maximum_filter1d(
        np.median(envelopes, axis=0), round(period * setup.sampling.rate)
    )
    since_entry = (
        setup.sampling.times - setup.pulse.delay - 2 * medium.water_path / medium.couplant_velocity
    )
    early = profile * (np.abs(since_entry) < 3 * period)
    # The ringing lasts until it is 12 dB down, or lost in what follows.
    quiet = profile < max(4 * np.median(profile), 0.25 * early.max(), 0.02 * profile.max())
    quiet[: early.argmax()] = False
    ringing = since_entry[quiet.argmax() if early.any() else 0]
    return float(
        medium.water_path
        + max(ringing * medium.velocity / 2, _LEAST_DEAD_ZONE_WAVELENGTHS * setup.wavelength)
    )
