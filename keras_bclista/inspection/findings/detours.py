"""Echoes of known flaws along paths that no view models, which image as ghosts elsewhere."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from keras_bclista.inspection.findings.frame import Echo, Feature
from keras_bclista.inspection.survey.echoes import Echoes, some_pairs
from keras_bclista.physics import rays
from keras_bclista.physics.rays import Route
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.tracing import Rays

_MOST_POINTS = 8  # along a flaw
_LAGS = np.linspace(-1.5, 1.5, 5)  # in periods: a flaw's place is known only so well
_MOST_TRIED = 48
_SAMPLES_PER_PERIOD = 14
_AS_LOUD, _EXPLAINS = 0.9, 0.3
_LOUDEST_RELAY = 0.3  # of the louder flaw's own echo


class _Ends(NamedTuple):
    """One entry for each path to each point of a flaw."""

    points: np.ndarray
    relays: np.ndarray  # whether the path keeps to the slow mode, which a second flaw hears best
    legs: Route


class Detours:
    """Conversions of mode, further skips, and relays from one flaw to another.

    A ghost is the blurred image of an echo that really is in the A-scans, along the detour. So
    that echo must be as loud as the ghost, and must account for a good part of it. A second flaw
    is louder along its own path than along any other.
    """

    def __init__(self, setup: Setup, traces: np.ndarray) -> None:
        """`traces` are (pair, time), for the setup's `distinct_pairs`."""
        self._setup, self._pulse, sample = setup, setup.pulse.gabor(), some_pairs(setup)
        pairs = setup.distinct_pairs[:, sample]
        self._echoes = Echoes(traces[sample], setup, pairs, _SAMPLES_PER_PERIOD)
        modes = "LT" if setup.medium.shear_velocity else "L"
        self._paths = [*modes]
        if setup.medium.thickness:
            self._paths += [*map("".join, itertools.product(modes, modes)), 3 * modes[-1]]
        self._ends = functools.cache(self._traced)

    def source(self, echo: Echo, flaws: list[Feature]) -> Feature | None:
        """The flaw, if any, whose echo this is."""
        own = rays.route(self._setup, echo.position.real, echo.position.imag, echo.view)
        ways = [self._unit(way) for way in rays.both_ways(self._setup, echo.view, own)]
        size = (
            abs(sum(self._echoes.at(time) @ gain.conj() for time, gain in ways)) / len(ways) ** 0.5
        )
        pairs = [(flaw, flaw) for flaw in flaws] + [
            (louder, other)
            for louder, other in itertools.combinations(flaws[:3], 2)
            if echo.amplitude < _LOUDEST_RELAY * louder.amplitude
        ]
        for first, second in pairs:
            times, gains = self._unit(self._between(first, second, own))
            if not len(times):
                continue
            lags = _LAGS[:, None, None] / self._pulse.frequency
            sizes = np.abs(np.sum(self._echoes.at(times + lags) * gains.conj(), axis=-1))
            times += lags[sizes.argmax(axis=0), 0]
            likeness = sum(
                (gains * self._pulse.analytic((time - times).astype(np.float32))) @ gain.conj()
                for time, gain in ways
            )
            loud = sizes.max(axis=0) * (sizes.max(axis=0) > _AS_LOUD * size)
            if np.max(np.abs(likeness) * loud) > _EXPLAINS * size * len(ways) ** 0.5:
                return first
        return None

    def _unit(self, way: Route) -> Rays:
        time, gain = way.echoes(self._echoes.first, self._echoes.second)
        gain = gain / (np.linalg.norm(gain, axis=-1, keepdims=True) + 1e-300)
        return time, gain.astype(np.complex64)

    def _between(self, first: Feature, second: Feature, own: Route) -> Route:
        """The detours out by one flaw and back by the other that arrive most like `own`."""
        setup, out, back = self._setup, self._ends(first), self._ends(second)
        hops = [np.abs(out.points[:, None] - back.points)]
        if setup.medium.thickness:
            mirrored = back.points.conj() + 2j * setup.back_z(back.points.real)
            hops.append(np.abs(out.points[:, None] - mirrored))
        relayed = out.relays[:, None] & back.relays
        allowed = [hops[0] == 0 if first is second else relayed, relayed][: len(hops)]
        kind, rows, columns = np.nonzero(allowed)
        hop = np.array(hops)[kind, rows, columns] / setup.slowest_velocity

        misses = []
        for way in [own] if setup.firings else [own, own.reversed()]:
            (late_out, spread_out), (late_back, spread_back) = (
                _lateness(times - time, gain)
                for times, time, gain in [
                    (out.legs.out_time, *way[:2]),
                    (back.legs.back_time, *way[2:]),
                ]
            )
            late = np.abs(late_out[rows] + late_back[columns] + hop)
            spread = np.hypot(spread_out[rows], spread_back[columns])
            meets = late < 2 * spread + 2 * self._pulse.half_duration(0.1)
            misses.append(np.where(meets, late + spread / 2, np.inf))
        miss = np.min(misses, axis=0)
        best = np.argsort(miss)[: min(np.isfinite(miss).sum(), _MOST_TRIED)]
        sent, heard = rows[best], columns[best]
        return Route(
            out.legs.out_time[sent] + hop[best, None],
            out.legs.out_gain[sent],
            back.legs.back_time[heard],
            back.legs.back_gain[heard],
        )

    def _traced(self, flaw: Feature) -> _Ends:
        setup = self._setup
        count = min(round(flaw.length / setup.wavelength) + 1, _MOST_POINTS)
        points = np.linspace(flaw.start, flaw.end, count)
        traced = (rays.from_elements(setup, points.real, points.imag, path) for path in self._paths)
        time, gain = map(np.concatenate, zip(*traced, strict=True))
        back = time + rays.time_offset(setup) / 2, gain
        relays = [{*path} == {self._paths[-1][0]} and len(path) < 3 for path in self._paths]
        legs = Route(*rays.from_firings(setup, back), *back)
        return _Ends(np.tile(points, len(self._paths)), np.repeat(relays, count), legs)


def _lateness(lags: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation of (path, element) lags."""
    shares = np.abs(gains) ** 2 / (np.sum(np.abs(gains) ** 2) + 1e-300)
    mean = lags @ shares
    return mean, np.sqrt((lags - mean[:, None]) ** 2 @ shares)
