"""Finds the back wall, and takes mirror-like echoes out of the data before the fit.

A wall is no sparse set of points: left in, it would become a row of indications, and as the
strongest echo it would set the threshold for every flaw.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from keras_bclista.imaging.tfm import analytic_traces
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_MOST_TILT = np.radians(3)
_WIDEST_PAIR_WAVELENGTHS = 4  # close pairs find the wall even if the speed is some % off
_FLATTER_THAN_A_POINT = 1.15
_CLEAR_OF_NOISE = 8
_UPSAMPLING = 8
_MOST_CANDIDATES = 4
_MOST_PAIRS = 400
_LEAST_ELEMENTS = 6


@dataclass(frozen=True)
class Wall:
    """A plane at `depth` under the array's centre, deeper by `slope` per unit of x.

    Its echo lasts from `lead` seconds before its centre to `tail` seconds after.
    """

    depth: float
    slope: float
    lead: float
    tail: float

    def depth_at(self, x: float) -> float:
        return self.depth + self.slope * x

    def blind_zone(self, setup: Setup) -> float:
        """How far above the wall an echo is lost with the wall's own."""
        return self.lead * setup.medium.velocity / 2


def _mirror_arrival(
    setup: Setup, receivers: np.ndarray, transmitters: np.ndarray, depth: np.ndarray, slope: float
) -> np.ndarray:
    """When a plane's echo reaches each pair, counted from the first sample."""
    x = setup.probe.element_x
    half_spacings = np.arange(len(x)) * setup.probe.pitch / 2
    flight = 2 * rays.one_way(setup, half_spacings, depth[..., None])[0]
    tilt = slope * (x[receivers] + x[transmitters]) / setup.medium.velocity
    return np.asarray(
        flight[..., np.abs(receivers - transmitters)] + tilt + rays.time_offset(setup)
    )


class _ClosePairs:
    """The analytic A-scans of nearby pairs, ordered along the array."""

    def __init__(self, fmc: np.ndarray, setup: Setup) -> None:
        pairs = np.argwhere(np.triu(setup.pair_mask))
        spacing = np.diff(pairs)[:, 0] * setup.probe.pitch
        widest = max(_WIDEST_PAIR_WAVELENGTHS * setup.wavelength, 2.5 * setup.probe.pitch)
        pairs = pairs[spacing <= spacing.min() + widest]
        along_array = np.argsort(pairs.sum(axis=1), kind="stable")
        pairs = pairs[along_array[:: 1 + len(pairs) // _MOST_PAIRS]]
        self.setup, (self.first, self.second) = setup, pairs.T
        traces = analytic_traces(fmc[:, self.first, self.second].T, setup, _UPSAMPLING)
        self._traces = np.pad(traces, [(0, 0), (1, 1)])

    def _at(self, arrival: np.ndarray) -> np.ndarray:
        index = np.rint(arrival * self.setup.sampling.rate * _UPSAMPLING).astype(int) + 1
        rows, length = self._traces.shape
        return np.asarray(self._traces[np.arange(rows), index.clip(0, length - 1)])

    def from_planes(self, depths: np.ndarray, slope: float) -> np.ndarray:
        """(depth, pair): each trace where a plane's echo would be."""
        return self._at(_mirror_arrival(self.setup, self.first, self.second, depths, slope))

    def best_point(self, depth: float) -> float:
        """The strongest focus on any point whose echoes arrive with those of a plane at `depth`."""
        setup, x, surface = self.setup, self.setup.probe.element_x, self.setup.medium.water_path
        across = np.arange(-setup.probe.aperture, setup.probe.aperture, setup.wavelength / 4)
        below = depth - surface
        sag = (across**2 + np.var(x)) * below / depth * np.linspace(0, 1, 5)[:, None]
        depths = surface + np.sqrt(np.maximum(below**2 - sag, (setup.wavelength / 4) ** 2))
        flight = rays.one_way(setup, across[:, None] - x, depths[..., None])[0]
        arrival = flight[..., self.first] + flight[..., self.second] + rays.time_offset(setup)
        return float(np.abs(self._at(arrival).mean(axis=-1)).max())


def find_wall(fmc: np.ndarray, setup: Setup, shallowest: float) -> Wall | None:
    """The strongest reflector below `shallowest` that is flat across the whole aperture."""
    step = setup.wavelength / 4
    depths = np.arange(shallowest, deepest_recorded(setup), step)
    if len(depths) < 3 or setup.probe.num_elements < _LEAST_ELEMENTS:
        return None
    pairs = _ClosePairs(fmc, setup)
    tilt_steps = min(math.ceil(_MOST_TILT * setup.probe.aperture / step), 20)
    slopes = np.arange(-tilt_steps, tilt_steps + 1) * step / setup.probe.aperture
    strength = np.abs([pairs.from_planes(depths, slope).mean(axis=1) for slope in slopes])
    profile = strength.max(axis=0)
    least = max(_CLEAR_OF_NOISE * float(np.median(strength)), 0.1 * profile.max())
    summits = signal.find_peaks(profile, height=least, distance=8)[0]
    for summit in summits[np.argsort(-profile[summits])][:_MOST_CANDIDATES]:
        if wall := _wall_near(pairs, depths[summit], float(slopes[strength[:, summit].argmax()])):
            return wall
    return None


def _wall_near(pairs: _ClosePairs, rough_depth: float, slope: float) -> Wall | None:
    """The wall at about this depth, unless the echo there comes from something smaller."""
    setup = pairs.setup
    depths = rough_depth + setup.wavelength * np.arange(-4, 8, 1 / 64)
    depths = depths[depths > setup.medium.water_path]
    echoes = pairs.from_planes(depths, slope)
    envelope = np.abs(echoes.mean(axis=1))
    top = int(np.argmax(envelope * (np.abs(depths - rough_depth) < setup.wavelength / 2)))
    thirds = [abs(part.mean()) for part in np.array_split(echoes[top], 3)]
    if min(thirds) < 0.25 * max(thirds):
        return None
    if envelope[top] < _FLATTER_THAN_A_POINT * pairs.best_point(depths[top]):
        return None
    # Clipping flattens the peak, so its middle is a better guide than its highest point.
    plateaus, _ = ndimage.label(envelope > 0.85 * envelope[top])
    depth = float(depths[plateaus == plateaus[top]].mean())
    lag = 2 * (depths - depth) / setup.medium.velocity
    return Wall(depth, slope, *_duration(lag, envelope / envelope[top], setup))


def _duration(lag: np.ndarray, envelope: np.ndarray, setup: Setup) -> tuple[float, float]:
    """How long an echo stays above -34 dB, within bounds that keep a nearby flaw out of it."""
    nominal, quiet = setup.pulse.half_duration(0.02), envelope < 0.02
    lead = np.min(-lag[quiet & (lag < 0)], initial=np.inf)
    tail = np.min(lag[quiet & (lag > 0)], initial=lag[-1])
    return float(np.clip(lead, nominal, 1.3 * nominal)), float(max(tail, 1.5 * nominal))


def deepest_recorded(setup: Setup) -> float:
    """The depth straight under an element whose echo is the recording's last sample."""
    medium = setup.medium
    in_couplant = 2 * medium.water_path / medium.couplant_velocity
    flight = setup.sampling.end_time - setup.pulse.delay - in_couplant
    return medium.water_path + flight * medium.velocity / 2


def gate(setup: Setup, wall: Wall | None) -> np.ndarray:
    """(time, receiver, transmitter): 0 over the echoes of the wall and the surface, else 1."""
    medium, period = setup.medium, 1 / setup.pulse.frequency
    receivers, transmitters = np.indices(setup.pair_mask.shape).reshape(2, -1)
    echoes = []
    if medium.water_path:
        spacing = (receivers - transmitters) * setup.probe.pitch
        half = setup.pulse.half_duration(0.003)
        for bounces in (1, 2):
            flight = np.hypot(spacing, 2 * bounces * medium.water_path) / medium.couplant_velocity
            echoes.append((flight + rays.time_offset(setup), half, half))
    if wall:
        for bounces in (1, 2, 3):
            depth = np.array(medium.water_path + bounces * (wall.depth - medium.water_path))
            arrival = _mirror_arrival(setup, receivers, transmitters, depth, bounces * wall.slope)
            echoes.append((arrival, wall.lead, wall.tail))

    weights = np.ones((setup.sampling.num_samples, len(receivers)), np.float32)
    times = (np.arange(len(weights)) / setup.sampling.rate).astype(np.float32)[:, None]
    for arrival, lead, tail in echoes:
        ends = [arrival.min() - lead - period, arrival.max() + tail + period]
        span = slice(*np.searchsorted(times[:, 0], ends))
        lag = times[span] - arrival.astype(np.float32)
        # Half a period of ramp, because a hard edge would itself look like an echo.
        weights[span] *= np.clip(np.maximum(-lead - lag, lag - tail) * (2 / period), 0, 1)
    return weights.reshape(setup.fmc_shape)
