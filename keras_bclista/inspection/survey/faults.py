"""What the A-scans say about the instrument: offsets, dead elements, clipping, order."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from keras_bclista.imaging.tfm import analytic_traces
from keras_bclista.physics.setup import Setup

_DEAD_BELOW = 0.25  # of the neighbours' level
_WILD_ABOVE = 6.0  # of that level too
_MIN_ELEMENTS_TO_ORDER = 12  # fewer are all each other's neighbours


def without_offsets(fmc: np.ndarray) -> np.ndarray:
    """Each A-scan less its median, which echoes hardly move."""
    return np.asarray(fmc - np.median(fmc[:: 1 + len(fmc) // 128], axis=0))


def recorded_pairs(fmc: np.ndarray) -> np.ndarray:
    return np.asarray(fmc.max(axis=0) > fmc.min(axis=0))


def faulty_elements(fmc: np.ndarray, together: bool = False) -> list[int]:
    """Elements that are silent, or far weaker or stronger than their neighbours.

    Levels are compared between pairs of equal spacing, which see much the same echoes; or if
    elements fire `together`, between the receivers of one firing.
    """
    level = np.where(recorded_pairs(fmc), fmc.std(axis=0, dtype=float), np.nan)
    receivers, firings = np.indices(level.shape)
    spacing = firings if together else np.abs(receivers - firings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # medians over no pairs are NaN
        typical = np.array([np.nanmedian(level[spacing == step]) for step in np.unique(spacing)])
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
        by_chance = just_inside if flat_top else 4 * just_inside + 2 * math.isqrt(2 * raw[0].size)
        if rail and on_rail.sum() > max(4, by_chance):
            clipped |= on_rail
    return clipped


def as_recorded(setup: Setup, fmc: np.ndarray, faulty: Sequence[int] = ()) -> Setup:
    """`setup` without the `faulty` elements, and those elements and pairs that recorded nothing."""
    recorded = recorded_pairs(fmc)
    unused = np.flatnonzero(~recorded.any(axis=1)).tolist()
    dead = tuple(sorted({*setup.probe.dead_elements, *unused, *faulty}))
    setup = setup.replace(probe=setup.probe.replace(dead_elements=dead))
    silent = setup.pair_mask & ~recorded
    missing = np.argwhere(silent if setup.firings else np.triu(silent)).tolist()
    return setup.replace(missing_pairs=[*setup.missing_pairs, *missing])


def seem_shuffled(fmc: np.ndarray, setup: Setup) -> bool:
    """Whether most elements hear much the same as some other, which is not their neighbour."""
    alive = np.flatnonzero(setup.pair_mask.sum(axis=1) > setup.probe.num_elements / 2)
    if len(alive) < _MIN_ELEMENTS_TO_ORDER or setup.firings:
        return False
    gathers = fmc[:, alive[:, None], alive[:: len(alive) // 6]].transpose(1, 2, 0)
    envelopes = np.abs(analytic_traces(gathers, setup))
    envelopes /= np.linalg.norm(envelopes, axis=-1, keepdims=True) + 1e-30  # gains differ
    heard = (envelopes - envelopes.mean(axis=0)).reshape(len(alive), -1)
    likeness = np.corrcoef(heard + 1e-12 * np.arange(heard.shape[1])) - 2 * np.eye(len(alive))
    best = likeness.max(axis=1)
    with_next = np.pad(likeness.diagonal(1), 1, mode="edge")
    strangers = np.maximum(with_next[:-1], with_next[1:]) < best / 2
    return bool(np.mean(strangers & (best > 0.4)) > 0.35)
