"""Delays and amplitudes along rays. The engines know no physics beyond these two numbers."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.physics.parts import Medium
from keras_bclista.physics.setup import Setup


def one_way(setup: Setup, lateral: ArrayLike, depth: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Travel time and amplitude from an element to points `lateral` aside and `depth` below."""
    medium = setup.medium
    aside, below = np.broadcast_arrays(np.abs(lateral), np.asarray(depth, float))
    entry = _entry_point(medium, aside, below) if medium.water_path else 0.0
    in_couplant = np.hypot(entry, medium.water_path)
    in_specimen = np.hypot(aside - entry, below - medium.water_path)
    time = in_couplant / medium.couplant_velocity + in_specimen / medium.velocity

    cosine = (below - medium.water_path) / in_specimen
    amplitude = 10 ** (-medium.attenuation * in_specimen / 20)
    if setup.probe.element_width:
        # Snell's law keeps sin(angle) / wavelength the same in couplant and specimen.
        sine = (aside - entry) / in_specimen
        amplitude = (
            amplitude * np.sinc(setup.probe.element_width * sine / setup.wavelength) * cosine
        )
    if medium.beam_spread:
        distance = in_specimen
        if medium.water_path:
            refraction = (cosine * in_couplant / medium.water_path) ** 2
            distance = distance + in_couplant * refraction * (
                medium.couplant_velocity / medium.velocity
            )
        amplitude = amplitude * np.sqrt(setup.wavelength / distance)
    return time, amplitude


def _entry_point(medium: Medium, aside: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Where the refracted ray crosses the surface, as a distance from the element."""
    couplant_is_slower = medium.couplant_velocity <= medium.velocity
    layers = (medium.water_path, below - medium.water_path)
    slow, fast = layers if couplant_is_slower else layers[::-1]
    speeds = (medium.couplant_velocity, medium.velocity)
    index = min(speeds) / max(speeds)
    # Reach is concave in the fast layer's slope, so Newton's method from zero cannot overshoot.
    slope = np.zeros_like(aside, dtype=float)
    for _ in range(50):
        root = np.sqrt(1 + (1 - index**2) * slope**2)
        miss = aside - slope * (fast + slow * index / root)
        if np.max(np.abs(miss), initial=0) < 1e-12:
            break
        slope = slope + miss / (fast + slow * index / root**3)
    return aside - slope * fast if couplant_is_slower else slope * fast


def echo(
    setup: Setup, from_transmitter: ArrayLike, from_receiver: ArrayLike, depth: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Equation (3): when an echo's centre arrives, counted from the first sample, and its size."""
    time_out, amplitude_out = one_way(setup, from_transmitter, depth)
    time_back, amplitude_back = one_way(setup, from_receiver, depth)
    return time_out + time_back + time_offset(setup), amplitude_out * amplitude_back


def time_offset(setup: Setup) -> float:
    """What turns a time of flight into a time after the first sample."""
    return setup.pulse.delay - setup.sampling.start_time


def by_distance(setup: Setup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`one_way` as (z, distance), and which distance lies between each (element, x)."""
    lateral = setup.grid.x - setup.probe.element_x[:, None]
    distances, index = distinct_distances(lateral, setup.grid.x_step)
    return *one_way(setup, distances, setup.grid.z[:, None]), index


def to_pixels(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """`one_way` from every element to every pixel, each shaped (element, z, x)."""
    time, amplitude, index = by_distance(setup)
    return time[:, index].swapaxes(0, 1), amplitude[:, index].swapaxes(0, 1)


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
    _, gain, index = by_distance(setup)
    shares = setup.pair_mask / setup.pair_mask.sum()
    powers = (row[index] ** 2 for row in gain)
    mean_square = np.array([np.sum(power * (shares @ power), axis=0) for power in powers])
    # The floor keeps a pixel that the probe cannot see from being amplified without bound.
    root = np.sqrt(np.maximum(mean_square, 1e-8 * mean_square.max()))
    root.flags.writeable = False
    return np.asarray(root)


def column_energy(setup: Setup) -> float:
    """The squared norm of a column whose sensitivity is 1 and whose echoes are all recorded."""
    return float(setup.pair_mask.sum() * setup.sampling.rate * setup.pulse.energy)


def recorded_share(setup: Setup) -> np.ndarray:
    """(z, x): the share of the elements whose own echo from the pixel falls in the recording."""
    flight, _, index = by_distance(setup)
    arrival = 2 * flight + setup.pulse.delay
    heard = (arrival >= setup.sampling.start_time) & (arrival <= setup.sampling.end_time)
    return np.asarray(np.mean(heard[:, index], axis=1))


def deepest_recorded(setup: Setup) -> float:
    """The z straight under an element whose echo is the recording's last sample."""
    medium = setup.medium
    in_couplant = 2 * medium.water_path / medium.couplant_velocity
    flight = setup.sampling.end_time - setup.pulse.delay - in_couplant
    return medium.water_path + flight * medium.velocity / 2


def spot_width(setup: Setup, x: ArrayLike, z: ArrayLike) -> np.ndarray:
    """About how wide a point images at -6 dB, across the beam."""
    ends = setup.probe.aperture / 2 * np.array([-1, 1])
    lateral = np.asarray(x)[..., None] - ends
    step, depth = setup.wavelength / 100, np.asarray(z)[..., None]
    here = one_way(setup, lateral, depth)[0]
    across = one_way(setup, lateral + step, depth)[0] - here
    down = one_way(setup, lateral, depth + step)[0] - here
    opening = np.abs(np.diff(np.arctan2(across, down), axis=-1))[..., 0]
    # Directivity leaves little of the rays beyond 45 degrees.
    return np.asarray(0.45 * setup.wavelength / np.clip(np.sin(opening / 2), 0.01, 0.7))
