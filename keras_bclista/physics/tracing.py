"""One ray from an element to a point, through the couplant and along a path such as "TT"."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from keras_bclista.physics import interfaces
from keras_bclista.physics.parts import Firing
from keras_bclista.physics.setup import Setup

Rays = tuple[np.ndarray, np.ndarray]  # travel times and amplitudes


class Ray(NamedTuple):
    """What a ray's amplitude depends on. Slownesses are in s/m."""

    time: np.ndarray
    exists: np.ndarray
    in_metal: np.ndarray  # m
    along_face: np.ndarray  # its slowness along the array
    obliquity: np.ndarray  # its cosine at the array, over that at the surface
    slownesses: list[np.ndarray]  # along the surface where it enters, and at each skip
    last_cosine: np.ndarray  # from the normal, as it leaves the last of those
    widening: np.ndarray  # m^2/s: between flat surfaces, the sum of speed * length / cosine^2


def trace(
    setup: Setup, lateral: ArrayLike, z: ArrayLike, element_z: ArrayLike = 0.0, path: str = "L"
) -> Rays:
    """Through flat surfaces, to points `lateral` towards +x of an element."""
    medium, tilt = setup.medium, setup.probe.tilt
    lateral, depth = np.broadcast_arrays(lateral, np.asarray(z, float) - medium.water_path)
    layers, exists = _crossed(setup, depth, path)
    in_specimen = len(layers)
    if medium.water_path:
        layers.append((medium.couplant_velocity, medium.water_path - np.asarray(element_z)))
    slowness, cosines = _refracted(layers, lateral)
    lengths = [height / cosine for (_, height), cosine in zip(layers, cosines, strict=True)]
    legs = list(zip((speed for speed, _ in layers), lengths, cosines, strict=True))
    along_face, obliquity = slowness, np.ones(())
    if tilt:
        down = cosines[-1] / medium.couplant_velocity
        along_face = slowness * np.cos(tilt) - down * np.sin(tilt)
        obliquity = np.cos(tilt) + np.sin(tilt) * slowness / down
    ray = Ray(
        time=np.asarray(sum(length / speed for speed, length, _ in legs)),
        exists=exists,
        in_metal=np.asarray(sum(lengths[:in_specimen])),
        along_face=along_face,
        obliquity=obliquity,
        slownesses=[slowness] * len(path),
        last_cosine=cosines[0],
        widening=np.asarray(sum(speed * length / cosine**2 for speed, length, cosine in legs)),
    )
    return ray.time, amplitude_of(setup, ray, path)


def amplitude_of(setup: Setup, ray: Ray, path: str) -> np.ndarray:
    """It is complex past a critical angle."""
    medium, width, frequency = setup.medium, setup.probe.element_width, setup.pulse.frequency
    amplitude = ray.exists * np.ones_like(ray.time)
    if medium.attenuation:
        amplitude *= 10 ** (-medium.attenuation * ray.in_metal / 20)
    if width:
        directivity = np.sinc(width * frequency * ray.along_face)
        amplitude = amplitude * directivity * np.maximum(ray.obliquity, 0) * ray.last_cosine
    if setup.probe.directivity:
        at_array = medium.couplant_velocity if medium.water_path else medium.speed(path[0])
        squared_sine = np.minimum((at_array * ray.along_face) ** 2, 1)
        amplitude = amplitude * np.exp(polyval(squared_sine, (0, *setup.probe.directivity)))
    if medium.beam_spread:
        speed = medium.speed(path[-1])
        amplitude = amplitude * speed / ray.last_cosine / np.sqrt(frequency * ray.widening)
    if medium.shear_velocity:
        entering, *skipping = ray.slownesses
        amplitude = amplitude * interfaces.transmission(medium, entering, path[0])
        for slowness, modes in zip(skipping, itertools.pairwise(path), strict=True):
            amplitude = amplitude * interfaces.reflection(medium, slowness, *modes)
    return amplitude


def _crossed(
    setup: Setup, depth: np.ndarray, path: str
) -> tuple[list[tuple[float, np.ndarray]], np.ndarray]:
    """The speed of each mode and the height that it crosses, the last leg's first; and whether
    there is such a ray. A path without conversion simply goes on a little beyond a wall."""
    thickness = setup.medium.thickness or 0.0
    heights = {path[-1]: depth if len(path) % 2 else thickness - depth}
    for mode in path[:-1]:
        heights[mode] = heights.get(mode, 0 * depth) + thickness
    least = 1e-6 * setup.wavelength
    layers = [(setup.medium.speed(mode), np.maximum(h, least)) for mode, h in heights.items()]
    return layers, heights[path[-1]] > 0


def _refracted(
    layers: list[tuple[float, np.ndarray]], lateral: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Snell's law: the slowness along x, and the cosine of the ray's angle in each layer."""
    fastest = max(speed for speed, _ in layers)
    indices = [(speed / fastest, height) for speed, height in layers]
    # Reach is concave in the fastest layer's slope, so Newton's method cannot overshoot.
    slope = lateral / sum(index * height for index, height in indices)
    roots: list[np.ndarray] = [np.ones(())]
    for _ in range(50 * (len(layers) > 1)):
        roots = [np.sqrt(1 + (1 - index**2) * slope**2) for index, _ in indices]
        reaches = [index * h / root for (index, h), root in zip(indices, roots, strict=True)]
        miss = lateral - slope * sum(reaches)
        if np.max(np.abs(miss), initial=0) < 1e-12:
            break
        slope = slope + miss / sum(r / root**2 for r, root in zip(reaches, roots, strict=True))
    secant = np.sqrt(1 + slope**2)
    return slope / secant / fastest, [root / secant for root in roots]


def fired(setup: Setup, firing: Firing, rays: Rays) -> Rays:
    """The one wavefront that a firing's (..., element) rays add up to.

    It comes from where their times are stationary. The weak waves from the aperture's ends are
    left out, except beside the beam, where there is nothing else.
    """
    weights = np.array(firing.weights) * setup.alive
    active = np.flatnonzero(weights) if weights.any() else [0]
    time = rays[0][..., active] + np.array(firing.delays)[active]
    gain = rays[1][..., active] * weights[active]
    if len(active) == 1:
        return time[..., 0], gain[..., 0]
    slope = np.abs(np.gradient(time, setup.probe.along[active], axis=-1))
    arrival = np.take_along_axis(time, slope.argmin(axis=-1, keepdims=True), -1)
    pulse, period = setup.pulse.gabor(), 1 / setup.pulse.frequency
    parts = gain * pulse.analytic((arrival - time).astype(np.float32))
    total = parts.sum(axis=-1, keepdims=True) + 1e-30
    group_delay = np.sum(parts * (time - arrival), axis=-1, keepdims=True) / total
    arrival = arrival + group_delay.real.clip(-period, period)
    return arrival[..., 0], np.sum(gain * pulse.analytic((arrival - time).astype(np.float32)), -1)
