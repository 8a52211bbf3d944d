"""Closed forms of 2-D elasticity, which share nothing with the solver.

Lengths are in mm, times in us, and the density is 1. Time goes as exp(+j omega t).
"""

import numpy as np
from scipy import optimize, special

L, T = 5.9, 3.23


def rayleigh_speed():
    def residual(speed):
        return (2 - (speed / T) ** 2) ** 2 - 4 * np.sqrt(
            (1 - (speed / L) ** 2) * (1 - (speed / T) ** 2)
        )

    return optimize.brentq(residual, T / 2, T)


def _terms(slowness):
    down_l, down_t = (np.sqrt(speed**-2.0 - slowness**2 + 0j) for speed in (L, T))
    return down_l, down_t, T**-2 - 2 * slowness**2, 4 * slowness**2 * down_l * down_t


def wall_echo(offset, thickness, modes):
    """The time and the relative size of a free back wall's echo between two line sources.

    By stationary phase, from the free surface's reflection coefficients for potentials.
    """
    speeds = [{"L": L, "T": T}[mode] for mode in modes]

    def reach(slowness):
        return thickness * sum(np.tan(np.arcsin(slowness * speed)) for speed in speeds)

    slowness = optimize.brentq(lambda trial: reach(trial) - offset, 0, (1 - 1e-9) / max(speeds))
    down_l, down_t, bend, coupling = _terms(slowness)
    rayleigh = bend**2 + coupling
    # What a pressure sends into each mode, squared, for waves of equal energy.
    power = {"L": down_l * bend**2, "T": 4 * slowness**2 * down_l**2 * down_t}
    kept = abs((coupling - bend**2) / rayleigh)
    reflected = kept if modes[0] == modes[1] else 2 * np.sqrt(1 - kept**2)  # LT and TL add up
    cosines = [np.sqrt(1 - (slowness * speed) ** 2) for speed in speeds]
    spread = thickness * sum(
        speed / cosine**3 for speed, cosine in zip(speeds, cosines, strict=True)
    )
    time = thickness * sum(
        1 / (speed * cosine) for speed, cosine in zip(speeds, cosines, strict=True)
    )
    size = (
        abs(np.sqrt(power[modes[0]] * power[modes[1]]) / rayleigh**2) * reflected / np.sqrt(spread)
    )
    return time, size, slowness


def hole_backscatter(frequency, radius):
    """|f|, where a unit longitudinal plane wave comes back from a cavity as f / sqrt(distance)."""
    a, b = (2 * np.pi * frequency * radius / speed for speed in (L, T))
    total = 0
    for n in range(int(b) + 12):

        def tractions(value, slope, is_shear, n=n):
            """Radial and tangential, from a potential's value and its slope times the radius."""
            normal, shear = (n**2 - b**2 / 2) * value - slope, n * (value - slope)
            return (-shear, -normal) if is_shear else (normal, shear)

        scattered = [
            tractions(special.hankel1(n, x), x * special.h1vp(n, x), x is b) for x in (a, b)
        ]
        incident = tractions(special.jv(n, a), a * special.jvp(n, a), False)
        weight = np.linalg.solve(np.transpose(scattered), -np.array(incident))[0]
        total += (2 - (n == 0)) * (-1) ** n * weight
    return abs(total) * np.sqrt(2 * radius / (np.pi * a))
