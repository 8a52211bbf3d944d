"""Delays and amplitudes along rays. The engines know no physics beyond these two numbers."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.physics import scattering, views
from keras_bclista.physics.fermat import through_outline
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.tracing import Rays, fired, trace


class Route(NamedTuple):
    """A view's rays between some points and the array: (..., firing) out, (..., receiver) back.

    Each time holds half of `time_offset`, so two add up to a time after the first sample.
    """

    out_time: np.ndarray
    out_gain: np.ndarray
    back_time: np.ndarray
    back_gain: np.ndarray

    def echoes(self, firings: np.ndarray, receivers: np.ndarray) -> Rays:
        """(..., pair): when the echoes arrive, and their sizes."""
        return (
            self.out_time[..., firings] + self.back_time[..., receivers],
            self.out_gain[..., firings] * self.back_gain[..., receivers],
        )

    def mean_arrival(self, like: int | slice = slice(None)) -> np.ndarray:
        """Weighted by each point's own echoes, or by those of the one point `like`."""
        total = np.zeros(())
        for time, gain in (self[:2], self[2:]):
            power = np.abs(gain[like]) ** 2 + 1e-300
            total = total + np.sum(time * power, axis=-1) / power.sum(axis=-1)
        return total

    def reversed(self) -> "Route":
        return Route(*self[2:], *self[:2])


def from_elements(setup: Setup, x: ArrayLike, z: ArrayLike, path: str = "L") -> Rays:
    """(..., element)"""
    probe = setup.probe
    if setup.is_curved and (setup.medium.water_path or len(path) > 1):
        time, gain = through_outline(setup, x, z, path)
    else:
        lateral = np.asarray(x)[..., None] - probe.element_x
        time, gain = trace(setup, lateral, np.asarray(z)[..., None], probe.element_z, path)
    return (time + probe.delays if probe.delays else time), (
        gain * probe.gains if probe.gains else gain
    )


def from_firings(setup: Setup, rays: Rays) -> Rays:
    """From (..., element) to (..., firing)."""
    if not setup.firings:
        return rays
    times, gains = zip(*(fired(setup, firing, rays) for firing in setup.firings), strict=True)
    return np.stack(times, axis=-1), np.stack(gains, axis=-1)


def route(setup: Setup, x: ArrayLike, z: ArrayLike, view: str | None = None) -> Route:
    """By default in the setup's first view."""
    return _routes(setup, x, z, [view or setup.views[0]])[0]


def _routes(setup: Setup, x: ArrayLike, z: ArrayLike, names: list[str]) -> list[Route]:
    @functools.cache
    def back(path: str) -> Rays:
        time, gain = from_elements(setup, x, z, path)
        return time + time_offset(setup) / 2, gain

    out = functools.cache(lambda path: from_firings(setup, back(path)))
    return [Route(*out(one), *back(other)) for one, other in map(views.paths, names)]


def directions(
    setup: Setup, x: ArrayLike, z: ArrayLike, view: str
) -> tuple[np.ndarray, np.ndarray]:
    """Of a `route`'s rays out and back, where they meet the points. Radians from upright."""

    @functools.cache
    def moved(dx: float, dz: float) -> Route:
        return route(setup, np.add(x, dx), np.add(z, dz), view)

    out = scattering.direction_of(setup, lambda *step: moved(*step).out_time)
    return out, scattering.direction_of(setup, lambda *step: moved(*step).back_time)


def echoes(setup: Setup, x: ArrayLike, z: ArrayLike, view: str) -> list[Rays]:
    """For each of `both_ways`, the (..., distinct pair) echoes with the scattering pattern."""
    firings, receivers = setup.distinct_pairs
    found = [
        way.echoes(firings, receivers) for way in both_ways(setup, view, route(setup, x, z, view))
    ]
    if not setup.scattering:
        return found
    angles = directions(setup, x, z, view)
    return [
        (time, gain * scattering.pattern(setup, out[..., firings] - back[..., receivers]))
        for (time, gain), (out, back) in zip(found, [angles, angles[::-1]], strict=False)
    ]


def grid_terms(setup: Setup, view: str) -> list[Route]:
    """Routes to the pixels whose echoes add up to those with the scattering pattern."""
    plain = grid_routes(setup)[setup.views.index(view)]
    if not setup.scattering:
        return [plain]
    roots = np.sqrt(scattering.coefficients(setup) @ scattering.TERM_WEIGHTS + 0j)
    angles = directions(setup, setup.grid.x, setup.grid.z[:, None], view)
    terms = []
    for root, out, back in zip(roots, *map(scattering.factors, angles), strict=True):
        sent, heard = root * out * plain.out_gain, root * back * plain.back_gain
        if root:
            terms.append(plain._replace(out_gain=sent, back_gain=heard))
    return terms


def both_ways(setup: Setup, view: str, one_way: Route) -> list[Route]:
    """In a full matrix, an echo along TT-T also comes along T-TT."""
    return [one_way] if setup.firings or views.is_symmetric(view) else [one_way, one_way.reversed()]


def grid_routes(setup: Setup) -> list[Route]:
    """Each view's `route` to all (z, x) pixels. Do not write to them."""
    return _grid_routes(setup.replace(pulse=setup.pulse.gabor(), quadrature=True, scattering=()))


@functools.lru_cache(maxsize=1)
def _grid_routes(setup: Setup) -> list[Route]:
    if setup.is_convolution:
        time, gain, index = by_distance(setup)
        legs = time[:, index.T] + time_offset(setup) / 2, gain[:, index.T]
        return [Route(*legs, *legs)]
    return _routes(setup, setup.grid.x, setup.grid.z[:, None], list(setup.views))


def one_way(setup: Setup, lateral: ArrayLike, depth: ArrayLike) -> Rays:
    """The direct longitudinal ray from the array's centre, or from any element of a level one."""
    time, gain = trace(setup, lateral, depth)
    return time, gain.real


def echo(
    setup: Setup, from_transmitter: ArrayLike, from_receiver: ArrayLike, depth: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Equation (3): when an echo's centre arrives, counted from the first sample, and its size."""
    time_out, amplitude_out = one_way(setup, from_transmitter, depth)
    time_back, amplitude_back = one_way(setup, from_receiver, depth)
    amplitude = amplitude_out * amplitude_back
    if setup.scattering:
        out, back = (direction(setup, each, depth) for each in (from_transmitter, from_receiver))
        amplitude = amplitude * scattering.pattern(setup, out - back)
    return time_out + time_back + time_offset(setup), amplitude


def direction(setup: Setup, lateral: ArrayLike, depth: ArrayLike) -> np.ndarray:
    """Of `one_way` at its point, in radians from upright."""
    return scattering.direction_of(
        setup, lambda dx, dz: one_way(setup, np.add(lateral, dx), np.add(depth, dz))[0]
    )


def time_offset(setup: Setup) -> float:
    """What turns a time of flight into a time after the first sample."""
    return setup.pulse.delay - setup.sampling.start_time


def by_distance(setup: Setup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`one_way` as (z, distance), and which distance lies between each (element, x)."""
    lateral = setup.grid.x - setup.probe.element_x[:, None]
    distances, index = distinct_distances(lateral, setup.grid.x_step)
    return *one_way(setup, distances, setup.grid.z[:, None]), index


def distinct_distances(lateral: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The different values of `abs(lateral)`, and the index of each entry among them."""
    # The irrational shift keeps equal distances from rounding to different sides.
    rounded = np.floor(np.abs(lateral) / step * 1e6 + np.pi)
    _, first, index = np.unique(rounded, return_index=True, return_inverse=True)
    return np.abs(lateral).ravel()[first], index.reshape(lateral.shape)


@functools.lru_cache(maxsize=4)
def sensitivity(setup: Setup) -> np.ndarray:
    """(z, x): the root-mean-square amplitude of a unit reflector's echoes. It is read-only.

    It is the norm of the pixel's column up to one constant, and 1 in the paper's problem.
    """
    shares = setup.pair_mask / setup.pair_mask.sum()
    if setup.is_convolution:
        _, gain, index = by_distance(setup)
        powers = (row[index] ** 2 for row in gain)
        mean_square = np.array([np.sum(power * (shares @ power), axis=0) for power in powers])
    else:
        pairs = zip(setup.views, grid_routes(setup), strict=True)
        mean_square = np.concatenate([_mean_square(setup, shares, *pair) for pair in pairs])
    if setup.scattering:
        mean_square *= np.concatenate([_of_pattern(setup, shares, view) for view in setup.views])
    # The floor keeps a pixel that the probe cannot see from being amplified without bound.
    root = np.sqrt(np.maximum(mean_square, 1e-8 * mean_square.max()))
    root.flags.writeable = False
    return np.asarray(root)


def _mean_square(setup: Setup, shares: np.ndarray, view: str, legs: Route) -> np.ndarray:
    power = np.sum((np.abs(legs.back_gain) ** 2 @ shares) * np.abs(legs.out_gain) ** 2, axis=-1)
    if len(both_ways(setup, view, legs)) == 1:
        return np.asarray(power)
    # Near a wall the two ways arrive together.
    lag = (legs.out_time - legs.back_time).astype(np.float32)
    cross = (legs.out_gain * legs.back_gain.conj() * setup.alive).astype(np.complex64)
    overlap = sum(
        share * np.abs(np.sum(cross * turned(np.float32(-omega) * lag), axis=-1)) ** 2
        for omega, share in zip(*setup.pulse.band(), strict=True)
    )
    return np.asarray(2 * (power + overlap / setup.alive.sum() ** 2))


def _of_pattern(setup: Setup, shares: np.ndarray, view: str) -> np.ndarray:
    """(z, x): the scattering pattern's mean power in each pixel's echoes."""
    legs = grid_routes(setup)[setup.views.index(view)]
    out, back = directions(setup, setup.grid.x, setup.grid.z[:, None], view)
    series = scattering.power_series(setup)
    sums = []
    for order in range(len(series)):
        heard = (np.abs(legs.back_gain) ** 2 * np.exp(-1j * order * back)) @ shares
        sums.append(np.sum(heard * np.abs(legs.out_gain) ** 2 * np.exp(1j * order * out), -1).real)
    return np.asarray(np.tensordot(series, sums, 1) / (sums[0] + 1e-300))


def turned(angle: np.ndarray) -> np.ndarray:
    """`exp(1j * angle)` in single precision, many times faster than NumPy's own."""
    result = np.empty(angle.shape, np.complex64)
    np.cos(angle, out=result.real, dtype=np.float32)
    np.sin(angle, out=result.imag, dtype=np.float32)
    return result


def column_energy(setup: Setup) -> float:
    """The squared norm of a column whose sensitivity is 1 and whose echoes are all recorded."""
    return float(setup.pair_mask.sum() * setup.sampling.rate * setup.pulse.energy)


def recorded_fraction(setup: Setup) -> np.ndarray:
    """(z, x): the share of the receivers whose echo from the pixel falls in the recording.

    Each is paired with the firing at its own place in the order.
    """
    end = (setup.sampling.num_samples - 1) / setup.sampling.rate
    if setup.is_convolution:
        flight, _, index = by_distance(setup)
        arrival = 2 * flight + time_offset(setup)
        return np.asarray(np.mean(((arrival >= 0) & (arrival <= end))[:, index], axis=1))
    _, count, num_firings = setup.fmc_shape
    firings = np.arange(count) * num_firings // count
    arrival = np.concatenate([r.out_time[..., firings] + r.back_time for r in grid_routes(setup)])
    return np.asarray(np.mean((arrival >= 0) & (arrival <= end), axis=-1))


def deepest_recorded(setup: Setup) -> float:
    """The z straight under an element whose echo is the recording's last sample."""
    medium, surface = setup.medium, float(setup.top_z(0))
    in_couplant = 2 * surface / medium.couplant_velocity
    flight = setup.sampling.end_time - setup.pulse.delay - in_couplant
    return surface + flight * medium.velocity / 2


def psf_width(setup: Setup, x: ArrayLike, z: ArrayLike, view: str | None = None) -> np.ndarray:
    """About how wide a point images at -6 dB, across the beam."""
    step, (out, back) = setup.wavelength / 100, views.paths(view or setup.views[0])
    sines = []
    for path in {back} if setup.firings else {out, back}:
        here, right, below = (
            _from_the_ends(setup, np.asarray(x) + aside, np.asarray(z) + down, path)
            for aside, down in [(0, 0), (step, 0), (0, step)]
        )
        direction = (below - here) + 1j * (right - here)
        opening = np.abs(np.angle(direction[..., 1] * direction[..., 0].conj()))
        # Directivity leaves little of the rays beyond 45 degrees.
        sine = np.clip(np.sin(opening / 2), 0.01, 0.7)
        sines.append(sine * setup.slowest_velocity / setup.medium.speed(path[-1]))
    focused_both_ways = not setup.firings or len(setup.firings) > 1
    return np.asarray((0.45 if focused_both_ways else 0.63) * setup.wavelength / np.mean(sines, 0))


def _from_the_ends(setup: Setup, x: np.ndarray, z: np.ndarray, path: str) -> np.ndarray:
    """(..., 2): the travel times from both ends of the live aperture."""
    if setup.is_curved:
        return from_elements(setup, x, z, path)[0][..., np.flatnonzero(setup.alive)[[0, -1]]]
    ends = setup.live_span * np.exp(-1j * setup.probe.tilt)
    return trace(setup, x[..., None] - ends.real, z[..., None], ends.imag, path)[0]
