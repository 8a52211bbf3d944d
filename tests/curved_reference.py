"""Rays through curved surfaces, by a plain search and by shooting. Nothing is the package's."""

import itertools

import numpy as np
from scipy import interpolate, optimize


def surfaces(setup):
    """The z of the top and of the back wall over x, in mm."""
    part, height = setup.part, 1e3 * setup.medium.water_path
    thickness = 1e3 * part.thickness
    if part.outer_radius:
        outer = 1e3 * part.outer_radius
        return [
            lambda x, radius=radius: height + outer - np.sqrt(np.maximum(radius**2 - x**2, 0))
            for radius in (outer, outer - thickness)
        ]
    spline = interpolate.CubicSpline(*(1e3 * np.transpose(part.outline)))
    return [lambda x: height + spline(x), lambda x: height + thickness + 0 * x]


def fermat(start, end, met, speeds):
    """The least time in us from `start` to `end` by way of each surface, and the points on them."""

    def corners(x):
        return [start, *(at + 1j * z_of(at) for at, z_of in zip(x, met, strict=True)), end]

    def time(x):
        legs = zip(itertools.pairwise(corners(x)), speeds, strict=True)
        return sum(abs(other - one) / speed for (one, other), speed in legs)

    span = min(start.real, end.real) - 3, max(start.real, end.real) + 3
    trials = np.meshgrid(*[np.linspace(*span, [400, 80, 30][len(met) - 1])] * len(met))
    best = optimize.minimize(time, [each.flat[time(trials).argmin()] for each in trials], tol=1e-9)
    return best.fun, np.array(corners(best.x))


def shot(start, direction, met, speeds):
    """Snell's law. The last leg's start and direction, and each surface's (arriving, leaving)."""
    turns = []
    for index, z_of in enumerate(met):

        def gap(length, start=start, direction=direction, z_of=z_of):
            point = start + length * direction
            return point.imag - z_of(point.real)

        lengths = np.linspace(0, 60, 600)
        crossed = np.flatnonzero(np.diff(np.sign(gap(lengths))))[0]
        start = start + direction * optimize.brentq(gap, *lengths[[crossed, crossed + 1]])
        tangent = np.exp(1j * np.arctan((z_of(start.real + 1e-4) - z_of(start.real - 1e-4)) / 2e-4))
        arriving = direction / tangent
        sine = arriving.real * speeds[index + 1] / speeds[index]
        leaving = sine + 1j * np.sqrt(1 - sine**2) * (-1) ** index
        turns.append((arriving, leaving))
        direction = leaving * tangent
    return start, direction, turns


def curved_ray(setup, element, x, z, legs):
    """Its time in s; its amplitude but for the coefficients; its slowness along each surface."""
    probe, medium, frequency = setup.probe, setup.medium, setup.pulse.frequency
    metal = {"L": medium.velocity, "T": medium.shear_velocity}
    speeds = 1e-3 * np.array([medium.couplant_velocity, *(metal[leg] for leg in legs)])
    start, end = 1e3 * element * np.exp(-1j * probe.tilt), 1e3 * complex(x, z)
    met = [surfaces(setup)[index % 2] for index in range(len(legs))]
    time, corners = fermat(start, end, met, speeds)

    launch = np.exp(1j * np.angle(corners[1] - start))
    misses = []
    for turn in (-1e-5, 1e-5):
        last, direction, turns = shot(start, launch * np.exp(1j * turn), met, speeds)
        misses.append(((end - last) / direction).imag)
    tube = 1e-3 * abs(np.ptp(misses)) / 2e-5  # m for each radian
    flux = np.prod([abs(leaving.imag / arriving.imag) for arriving, leaving in turns])
    at_face = launch * np.exp(1j * probe.tilt)
    gain = metal[legs[-1]] * at_face.imag * np.sqrt(flux / (frequency * 1e3 * speeds[0] * tube))
    gain *= np.sinc(probe.element_width * frequency * at_face.real / medium.couplant_velocity)
    gain *= 10 ** (-medium.attenuation * 1e-3 * np.abs(np.diff(corners))[1:].sum() / 20)
    slownesses = [1e-3 * turn[0].real / speed for turn, speed in zip(turns, speeds, strict=False)]
    return 1e-6 * time, gain, slownesses
